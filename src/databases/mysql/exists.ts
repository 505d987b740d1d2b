import type { SqlRunner } from '../../contracts/sql-runner';
import { chunk } from '../../support/collections';

/** The items for which `sourceOf` (all that follows `FROM`) selects a row. */
export async function whereRowExists<Item>(
  session: SqlRunner,
  items: Item[],
  sourceOf: (item: Item) => string,
  perQuery: number,
): Promise<Item[]> {
  const found: Item[] = [];
  for (const some of chunk(items, perQuery)) {
    const tests = some.map((item) => `IF(EXISTS (SELECT 1 FROM ${sourceOf(item)}), 'y', 'n')`);
    const flags = await session.value(`SELECT CONCAT(${tests.join(', ')})`);
    found.push(...some.filter((_, at) => flags?.[at] === 'y'));
  }
  return found;
}
