import { NO_ROWS } from '../../contracts/change-detection';
import type { SqlRunner } from '../../contracts/sql-runner';
import type { Table } from '../../schema/table';
import { selectValues } from '../../session/select-exact';
import { chunk } from '../../support/collections';

const TABLES_PER_QUERY = 50;

/** Has the server count each table's rows and add up their hashes. Unlike XOR, a sum notices a pair of copies. */
export async function sumRowHashes(
  session: SqlRunner,
  tables: Table[],
  hashOfRow: (table: Table) => string,
): Promise<string[]> {
  const checksums: string[] = [];
  for (const some of chunk(tables, TABLES_PER_QUERY)) {
    const list = some.map(
      (table) =>
        `(SELECT CASE count(*) WHEN 0 THEN '${NO_ROWS}' ELSE concat(count(*), ':', sum(${hashOfRow(table)})) END FROM ${table.from})`,
    );
    checksums.push(...((await selectValues(session, list)) as string[]));
  }
  return checksums;
}
