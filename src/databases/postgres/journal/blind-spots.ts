import { TidyError, warn } from '../../../errors';
import { actsOnDelete } from '../../../schema/cascades';
import type { Catalogue } from '../../../schema/catalogue';
import { OWN_PREFIX, type Table } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { unique } from '../../../support/collections';
import { listTables } from '../../../support/list-names';
import type { IsIgnored } from '../../shared/journal';
import type { ChangedRelation } from './undo-statement';
import type { UnwatchedTable } from './watch-tables';

/** The tables on which this role may not put triggers. A change there cannot be seen, only suspected. */
export class BlindSpots {
  private tables: Table[] = [];
  private readonly examined = new Set<string>();

  /** Throws if the role can write to one itself. */
  update(catalogue: Catalogue, unwatched: UnwatchedTable[], isIgnored: IsIgnored, everyone: boolean): void {
    const tablesOf = (list: UnwatchedTable[]): Table[] =>
      unique(list.flatMap(({ oid }) => catalogue.withIdentity(oid) ?? [])).filter(
        (table) => !isIgnored(catalogue, table),
      );
    const writable = tablesOf(unwatched.filter((table) => table.writable));
    if (writable.length > 0) {
      throw new TidyError(
        'MISSING_PRIVILEGE',
        `trackChanges needs the TRIGGER privilege on ${listTables(writable)}, which this role can write to. ` +
          'Nothing was changed. Grant it, connect as the owner, or list the table in options.ignore.',
      );
    }
    this.tables = tablesOf(unwatched);
    if (everyone && this.tables.length > 0 && this.isNew('everyone'))
      warnOf('Other roles may write to', this.tables);
  }

  clear(): void {
    this.tables = [];
  }

  /** Warns, once for each table, if a cascade or a trigger with its owner's rights may have gone where we cannot look. */
  async report(session: Session, touched: ChangedRelation[]): Promise<void> {
    if (this.tables.length === 0) return;
    for (const { relation, table, actions } of touched) {
      const children = this.tables.filter(({ foreignKeys }) =>
        foreignKeys.some((key) => key.parent.identity === table.identity && actsOnDelete(key)),
      );
      if (children.length > 0 && actions.includes('D') && this.isNew(`cascade ${table.identity}`))
        warnOf(`A delete from "${table.label}" may have cascaded to`, children);
      if (relation.triggers.length === 0 || !this.isNew(`trigger ${relation.identity}`)) continue;
      const trigger = await session.value(`
        SELECT tgname::text FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid
        WHERE tgrelid = ${relation.identity} AND prosecdef AND tgenabled <> 'D' AND tgname NOT LIKE '${OWN_PREFIX}%'`);
      if (trigger) warnOf(`The trigger "${trigger}" on "${table.label}" may have written to`, this.tables);
    }
  }

  private isNew(question: string): boolean {
    return !this.examined.has(question) && Boolean(this.examined.add(question));
  }
}

function warnOf(suspicion: string, tables: Table[]): void {
  warn(
    'MISSING_PRIVILEGE',
    `${suspicion} ${listTables(tables)}, where this role has no TRIGGER privilege, so that is not undone. ` +
      'Connect as the owner, or list the table in options.ignore.',
  );
}
