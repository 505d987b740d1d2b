import { warn } from '../../../errors';
import type { CatalogueCache } from '../../../instance/catalogue-cache';
import type { Call } from '../../../instance/pipeline';
import type { Session } from '../../../session/session';
import { unique } from '../../../support/collections';
import { listTables } from '../../../support/list-names';
import { sharedByCopies } from '../../../support/shared-by-copies';
import type { IsIgnored } from '../../shared/journal';
import { ROW_TRIGGER } from './watch-tables';

const OURS = `pg_trigger t WHERE tgname = '${ROW_TRIGGER}'`;

/** Each switch writes a new version of the trigger's row, so this shows one even if the trigger is on again. */
export const TRIGGER_VERSIONS = `(SELECT coalesce(sum(xmin::text::int8), 0)::text FROM ${OURS})`;

/** One of our triggers that has been turned off or on since it was made. */
interface Switched {
  table: string;
  version: string;
  /** As far as this role can see to that. Only a table's owner can have it fire under the replica role too. */
  isOn: boolean;
}

// A trigger's dependencies are written with it, and stay as they are when it is switched.
const READ_SWITCHED = `SELECT ${TRIGGER_VERSIONS} AS versions, (
  SELECT json_agg(json_build_object('table', tgrelid::text, 'version', t.oid || '.' || t.xmin, 'isOn', tgenabled = 'A' OR
    tgenabled = 'O' AND NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = tgrelid), 'USAGE')))
  FROM ${OURS} AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_trigger'::regclass AND objid = t.oid AND xmin = t.xmin)
) AS switched`;

/** The versions left by switches that wrote nothing. Other instances on the database need not warn of them either. */
const harmless = (): Set<string> => sharedByCopies('harmless trigger versions', () => new Set());

/** Finds the tables on which our triggers have been off while something may have been written. */
export class TriggersSwitchedOff {
  /** The versions that have been warned of, or that were there before anything was written. */
  private readonly settled = new Set<string>();
  /** Those whose trace a later switch has overwritten. */
  private readonly suspects = new Set<Switched>();
  /** A value of {@link TRIGGER_VERSIONS} at which nothing was left to settle. */
  private allSettledAt: string | undefined;
  private switchesUnderWay = 0;
  private noting: Promise<void> | undefined;

  constructor(private readonly catalogues: CatalogueCache) {}

  isSettled(versions: string): boolean {
    return versions === this.allSettledAt;
  }

  /** Returns those that were not settled yet. One that is still off stays unsettled, since it goes on missing writes. */
  async settle(session: Session, into = this.settled): Promise<Switched[]> {
    const [{ versions, switched }] = (await session.rows(READ_SWITCHED)) as [
      { versions: string; switched: Switched[] | null },
    ];
    const found = (switched ?? []).filter(
      ({ version }) => !this.settled.has(version) && !harmless().has(version),
    );
    for (const { version, isOn } of found) if (isOn) into.add(version);
    this.allSettledAt = found.every(({ isOn }) => isOn) ? versions : undefined;
    return found;
  }

  /** Runs a switch that writes nothing, and that ends with our triggers on. `mayHaveWritten` is about what came before. */
  async excuse<T>(call: Call, mayHaveWritten: boolean, work: () => Promise<T>): Promise<T> {
    // Of several at once only the first looks, since the others would see each other's doing.
    if (this.switchesUnderWay++ === 0) this.noting = mayHaveWritten ? this.noteSuspects(call) : undefined;
    try {
      await this.noting;
      const result = await work();
      await this.settle(call.session, harmless());
      return result;
    } finally {
      this.switchesUnderWay--;
    }
  }

  private async noteSuspects({ session, transactions }: Call): Promise<void> {
    for (const switched of await this.settle(session)) {
      this.suspects.add(switched);
      transactions.onRollback(session.connection, {
        run: () => {
          this.suspects.delete(switched);
          this.settled.delete(switched.version);
          this.allSettledAt = undefined;
        },
      });
    }
  }

  /** Call after each undo, with the value of {@link TRIGGER_VERSIONS}. Returns whether some are still off. */
  async report(session: Session, versions: string, isIgnored: IsIgnored): Promise<boolean> {
    const found = this.isSettled(versions) ? [] : await this.settle(session);
    const switched = [...this.suspects, ...found];
    this.suspects.clear();
    if (switched.length === 0) return false;
    const catalogue = await this.catalogues.fresh(session);
    const tables = unique(switched.flatMap(({ table }) => catalogue.withIdentity(table) ?? [])).filter(
      (table) => !isIgnored(catalogue, table),
    );
    if (tables.length > 0)
      warn(
        'CANNOT_UNDO',
        `DISABLE TRIGGER turned off the triggers of trackChanges too, so changes to ${listTables(tables)} may stay. ` +
          'Disable your triggers by name, or in a statement of its own through the tracked instance.',
      );
    return found.some(({ isOn }) => !isOn);
  }
}
