import type { ChosenRows } from '../../contracts/reading';
import type { Table } from '../../schema/table';
import { tuplesIn } from '../../session/key-conditions';
import { tupleList } from '../../session/select-exact';
import { chunk } from '../../support/collections';
import { mysqlValues } from './values';

/** Far more would overflow the server's stack. */
export const JOINED_KEYS = 200;

/** Each look-up would be a scan, so one scan for all the keys is the least. */
const mustScan = ({ hasPrimaryKey, hasHashedUnique }: Table): boolean =>
  !hasPrimaryKey && hasHashedUnique === true;

const oneRow = ({ sql, key }: Table, literals: string[]): string =>
  `${sql} WHERE ${key.map((column, index) => `${column.sql} = ${literals[index]}`).join(' AND ')}`;

/** The empty first `SELECT` gives the list the key's types and collations. */
function joinedRows({ sql, key, hasPrimaryKey }: Table, keys: string[][]): string {
  const names = tupleList(
    key.map((column) => column.sql),
    'tidy_key_',
  );
  const list = [
    `SELECT ${names} FROM ${sql} WHERE FALSE`,
    ...keys.map((literals) => `SELECT ${literals.join(', ')}`),
  ].join(' UNION ALL ');
  const matches = key
    .map((column, index) => `${sql}.${column.sql} = tidy_keys.tidy_key_${index}`)
    .join(' AND ');
  return `(${list}) AS tidy_keys STRAIGHT_JOIN ${sql}${hasPrimaryKey ? ' FORCE INDEX (PRIMARY)' : ''} ON ${matches}`;
}

/**
 * What follows `FROM` to reach the rows with these keys, for each portion of them. For an `IN` list the optimizer may
 * scan the table, whatever the hints, and so lock the rows of other workers.
 */
export function byKeys(table: Table, keys: string[][]): string[] {
  if (mustScan(table) && keys.length > 0)
    return [`${table.sql} WHERE ${tuplesIn(mysqlValues, table.key, keys)}`];
  return chunk(keys, JOINED_KEYS).map((some) =>
    some.length > 1 ? joinedRows(table, some) : oneRow(table, some.flat()),
  );
}

export const keyLiterals = ({ table, keys }: ChosenRows): string[][] =>
  keys.map((values) => table.key.map((column, index) => mysqlValues.literal(column, values[index] ?? null)));

/** As {@link byKeys}, but also for a table with no key. */
export const sourcesOf = (rows: ChosenRows): string[] =>
  rows.keys.length > 0
    ? byKeys(rows.table, keyLiterals(rows))
    : [`${rows.table.sql} WHERE ${rows.condition}`];

export const deleteByKeys = (table: Table, keys: string[][]): string[] =>
  byKeys(table, keys).map((source) => `DELETE ${table.sql} FROM ${source}`);

/** Where statements cost no round trip, one for each of a few keys is quicker than the join. */
export const deleteByKeysInBlock = (table: Table, keys: string[][]): string[] =>
  keys.length > JOINED_KEYS || mustScan(table)
    ? deleteByKeys(table, keys)
    : keys.map((literals) => `DELETE FROM ${oneRow(table, literals)}`);
