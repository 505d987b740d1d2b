import type { Table } from '../../schema/table';
import type { Exact } from '../../schema/values';
import { tupleList } from '../../session/select-exact';
import { mysqlValues } from './values';

/** Far more would overflow the server's stack. */
export const JOINED_KEYS = 200;

/**
 * The rows with these keys, as what follows `FROM`. For an `IN` list the optimizer scans a small table, whatever the
 * hints, and so locks the rows of other workers. The empty first `SELECT` gives the list the key's types and collations.
 */
export function byKeyLiterals(
  { sql, key, hasPrimaryKey }: Table,
  condition: string,
  keys: string[][],
): string {
  if (keys.length < 2 || keys.length > JOINED_KEYS) return `${sql} WHERE ${condition}`;
  const selects = keys.map((literals) => `SELECT ${literals.join(', ')}`);
  const list = [
    `SELECT ${tupleList(
      key.map((column) => column.sql),
      'tidy_key_',
    )} FROM ${sql} WHERE FALSE`,
    ...selects,
  ].join(' UNION ALL ');
  const matches = key
    .map((column, index) => `${sql}.${column.sql} = tidy_keys.tidy_key_${index}`)
    .join(' AND ');
  return `(${list}) AS tidy_keys STRAIGHT_JOIN ${sql}${hasPrimaryKey ? ' FORCE INDEX (PRIMARY)' : ''} ON ${matches}`;
}

export const keyLiterals = (table: Table, keys: Exact[][]): string[][] =>
  keys.map((values) => table.key.map((column, index) => mysqlValues.literal(column, values[index] ?? null)));

/** As {@link byKeyLiterals}, for exact values. */
export const byKey = (table: Table, condition: string, keys: Exact[][]): string =>
  byKeyLiterals(table, condition, keys.length > JOINED_KEYS ? [] : keyLiterals(table, keys));

/** Where statements cost no round trip, one for each of a few keys is quicker than the join. Undefined for more. */
export function deleteEach({ sql, key }: Table, keys: string[][]): string[] | undefined {
  if (keys.length > JOINED_KEYS) return undefined;
  return keys.map(
    (literals) =>
      `DELETE FROM ${sql} WHERE ${key.map((column, index) => `${column.sql} = ${literals[index]}`).join(' AND ')}`,
  );
}
