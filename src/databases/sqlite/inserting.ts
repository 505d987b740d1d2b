import type { Inserting } from '../../contracts/inserting';
import type { SqlRunner } from '../../contracts/sql-runner';
import { insertStatement } from '../shared/insert-statement';
import { text } from './values';
import { sqliteHasReturning } from './versions';

/** The driver reports it as a float, which a large one does not fit. */
export async function lastRowid(session: SqlRunner, reported: string | undefined): Promise<string> {
  if (reported !== undefined && Number.isSafeInteger(Number(reported))) return reported;
  return (await session.value('SELECT CAST(last_insert_rowid() AS TEXT)')) as string;
}

export const sqliteInserting: Inserting = {
  statement: insertStatement,
  // There is no DEFAULT keyword in VALUES. A bare word, as in `DEFAULT draft`, is text.
  defaultValue({ defaultSql = 'NULL', counter }) {
    if (counter) return 'NULL';
    const isBareText =
      /^[a-z_]\w*$/i.test(defaultSql) &&
      !/^(null|true|false|current_(date|time|timestamp))$/i.test(defaultSql);
    return isBareText ? text(defaultSql) : `(${defaultSql})`;
  },
  hasReturning: sqliteHasReturning,
  async generatedIds(session, reported, count) {
    const last = BigInt(await lastRowid(session, reported));
    return Array.from({ length: count }, (_, index) => String(last - BigInt(count - 1 - index)));
  },
  mayHaveGaps: ({ triggers, mayReplace }) => triggers.length > 0 || mayReplace === true,
  takesCycleOf: () => true,
};
