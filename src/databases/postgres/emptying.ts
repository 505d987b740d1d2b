import type { SqlRunner } from '../../contracts/sql-runner';
import type { Table } from '../../schema/table';
import { asOneStatement } from './one-statement';

export async function emptyTables(session: SqlRunner, groups: Table[][]): Promise<void> {
  // TRUNCATE skips the check of each row, which is quadratic where a foreign key has no index. But it
  // refuses a table that one outside the statement refers to, even an empty one.
  const truncated = new Set<Table>();
  const deleted: Table[][] = [];
  for (const group of groups) {
    const children = group.flatMap((table) => table.referencedBy.map(({ child }) => child));
    const isAllowed = group.every(({ denied }) => !denied?.includes('TRUNCATE'));
    if (isAllowed && children.every((child) => truncated.has(child) || group.includes(child)))
      group.forEach((table) => truncated.add(table));
    else deleted.push(group);
  }
  await session.script([
    ...(truncated.size > 0 ? [`TRUNCATE ${[...truncated].map(({ from }) => from).join(', ')}`] : []),
    ...deleted.flatMap((group) => asOneStatement(group.map(({ from }) => `DELETE FROM ${from}`))),
  ]);
}
