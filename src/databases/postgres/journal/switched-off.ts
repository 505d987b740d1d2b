import { warn } from '../../../errors';
import type { CatalogueCache } from '../../../instance/catalogue-cache';
import type { Call } from '../../../instance/pipeline';
import type { Session } from '../../../session/session';
import { addIfNew, unique } from '../../../support/collections';
import { listTables } from '../../../support/list-names';
import type { IsIgnored } from '../../shared/journal';
import { text } from '../values';
import { ROW_TRIGGER, type UnwatchedTable } from './watch-tables';

const VERSION = `t.oid || '.' || t.xmin`;
const NOT_ALWAYS = `pg_trigger t WHERE tgenabled <> 'A' AND tgname = '${ROW_TRIGGER}'`;

/**
 * An expression for the versions of our triggers that do not always fire, or null. `ENABLE TRIGGER ALL` leaves one so,
 * which shows afterwards that it was off. But so are all that a role makes on tables that it does not own.
 */
export const WEAK_TRIGGERS = `(SELECT string_agg(${VERSION}, ',') FROM ${NOT_ALWAYS})`;

/** A trigger's dependencies are written with it, and stay as they are when it is switched. */
const switchedAmong = (versions: string[]): string => `
  SELECT tgrelid::text AS oid FROM ${NOT_ALWAYS} AND ${VERSION} IN (${versions.map(text).join(', ')})
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_trigger'::regclass AND objid = t.oid AND xmin = t.xmin)`;

/** Our triggers are turned on again after DDL. That is too late for the writes within it, and misses what no statement shows. */
export class TriggersSwitchedOff {
  private readonly examined = new Set<string>();
  private readonly mended = new Set<UnwatchedTable>();

  constructor(private readonly catalogues: CatalogueCache) {}

  /** Call with the tables that have just been watched, which leaves no trace of their having been off. */
  note({ session, transactions }: Call, tables: UnwatchedTable[]): void {
    for (const table of tables.filter(({ hasTriggers }) => hasTriggers)) {
      this.mended.add(table);
      transactions.onRollback(session.connection, { run: () => void this.mended.delete(table) });
    }
  }

  /** Call after each undo, with the value of {@link WEAK_TRIGGERS}. Returns whether some are yet to be mended. */
  async report(session: Session, weakTriggers: string | null, isIgnored: IsIgnored): Promise<boolean> {
    const versions = (weakTriggers?.split(',') ?? []).filter((version) => addIfNew(this.examined, version));
    const found = versions.length > 0 ? await session.rows<{ oid: string }>(switchedAmong(versions)) : [];
    const switched = [...this.mended, ...found];
    this.mended.clear();
    if (switched.length === 0) return false;
    const catalogue = await this.catalogues.fresh(session);
    const tables = unique(switched.flatMap(({ oid }) => catalogue.withIdentity(oid) ?? [])).filter(
      (table) => !isIgnored(catalogue, table),
    );
    if (tables.length > 0)
      warn(
        'CANNOT_UNDO',
        `DISABLE TRIGGER turned off the triggers of trackChanges too, so changes to ${listTables(tables)} may stay. ` +
          'Disable your triggers by name, or in a statement of its own through the tracked instance.',
      );
    return found.length > 0;
  }
}
