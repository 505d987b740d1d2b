import { TidyError } from '../../../errors';
import { actsOnChild } from '../../../schema/cascades';
import { withPartitions, type Table } from '../../../schema/table';
import { unique } from '../../../support/collections';
import { listTables } from '../../../support/list-names';
import type { ChangedRelation } from './undo-statement';

/** For each table, the rows that this connection has deleted and updated. Null if the server does not count. */
export type CascadeCounts = [deleted: number, updated: number][] | null | undefined;

/** The tables that a foreign key may carry the undo to, where our trigger or this role might not see it. */
export function cascadeTargets(touched: ChangedRelation[], ignored: string[]): Table[] {
  const isOutOfSight = ({ hidesRows, denied = [], external, identity = '' }: Table): boolean =>
    hidesRows === true || denied.length > 0 || external === true || ignored.includes(identity);
  const keys = touched.flatMap(({ table }) => table.referencedBy);
  const children = keys.filter(actsOnChild).map(({ child }) => child);
  return unique(children).filter(
    (child) => isOutOfSight(child) && !touched.some(({ table }) => table === child),
  );
}

/** The server's statistics show a cascade also where this role can neither look nor put a trigger. */
export function cascadeCountsOf(tables: Table[]): string {
  const sum = (table: Table, what: string): string =>
    withPartitions(table)
      .map(({ identity }) => `pg_stat_get_xact_tuples_${what}(${identity})`)
      .join(' + ');
  const pairs = tables.map((table) => `ARRAY[${sum(table, 'deleted')}, ${sum(table, 'updated')}]`);
  return `CASE WHEN current_setting('track_counts')::bool THEN to_json(ARRAY[${pairs.join(', ')}]::int8[]) END`;
}

/** Whether a cascade has deleted rows. Throws if it has reached any that this role cannot see. */
export function checkCascades(tables: Table[], before: CascadeCounts, after: CascadeCounts): boolean {
  const grew = (index: number, count: 0 | 1): boolean => after?.[index]?.[count] !== before?.[index]?.[count];
  const hidden = tables.filter(
    (table, index) =>
      (table.hidesRows || table.denied?.includes('SELECT')) && (!after || grew(index, 0) || grew(index, 1)),
  );
  if (hidden.length === 0) return tables.some((_, index) => grew(index, 0));
  throw new TidyError(
    'MISSING_PRIVILEGE',
    `The undo would cascade to rows of ${listTables(hidden)}, which row security or a missing SELECT privilege hides from this role. ` +
      'Nothing was restored. Connect as a role that sees every row.',
  );
}
