import type { Dialect } from '../contracts/dialect';
import { type Column, identifyingColumns, type ValueKind } from '../schema/table';
import { hexOf } from '../schema/values';
import { decodeKey } from '../session/key-conditions';
import type { RowDifference, TableDifference } from './table-comparison';
import type { ImageRow } from './table-image';

/** How one row differs from a snapshot. Values are by column name. */
export interface RowChange {
  table: string;
  /** In a table with no key, every column. */
  key: Record<string, unknown>;
  action: 'insert' | 'update' | 'delete';
  /** The whole row, unless it was inserted, or the database was too large to keep its values. */
  before?: Record<string, unknown>;
  /** The whole row, unless it was deleted. */
  after?: Record<string, unknown>;
}

const NUMERIC_KINDS = new Set<ValueKind>(['integer', 'decimal', 'float']);

const ascending = <T>(a: T, b: T): number => (a < b ? -1 : a > b ? 1 : 0);

/** Nulls, then numbers by size, then the rest by code unit: no collation or locale has a say. */
type SortValue = [rank: number, number: number, text: string];

function sortValueOf({ kind }: Column, value: unknown): SortValue {
  if (value === null) return [0, 0, ''];
  const text = Buffer.isBuffer(value) ? hexOf(value) : `${value as string | number | boolean}`;
  const isNumber = (typeof value === 'number' || NUMERIC_KINDS.has(kind)) && !Number.isNaN(Number(text));
  return isNumber ? [1, Number(text), text] : [2, 0, text];
}

function compareLists(a: readonly (number | string)[], b: readonly (number | string)[]): number {
  const index = a.findIndex((value, position) => value !== b[position]);
  return index < 0 ? a.length - b.length : ascending(a[index], b[index]) || 1;
}

function toChange(
  dialect: Dialect,
  { before, after }: RowDifference,
): { change: RowChange; order: (number | string)[] } {
  const decode = ({ table, values }: ImageRow): Record<string, unknown> =>
    decodeKey(dialect, table.columns, values);
  const row = (after ?? before) as ImageRow;
  const values = decode(row);
  const keyColumns = row.isWhole ? identifyingColumns(row.table) : row.table.key;
  const change: RowChange = {
    table: row.table.label,
    key: Object.fromEntries(keyColumns.map(({ name }) => [name, values[name]])),
    action: before && after ? 'update' : after ? 'insert' : 'delete',
    ...(before?.isWhole && { before: after ? decode(before) : values }),
    ...(after && { after: values }),
  };
  const order = keyColumns.flatMap((column) => sortValueOf(column, values[column.name]));
  // The digest settles what the key leaves open, so that the order in which rows were read never shows.
  return { change, order: [...order, after ? 1 : 0, row.digest] };
}

export const byTableName = (differences: readonly TableDifference[]): TableDifference[] =>
  differences.toSorted((a, b) => ascending(a.table.label, b.table.label));

/** One table's changes in the order of their keys, each with the rows that it was made from. */
export function sortedChanges(
  dialect: Dialect,
  { rows }: TableDifference,
): { change: RowChange; rows: RowDifference }[] {
  return rows
    .map((pair) => ({ rows: pair, ...toChange(dialect, pair) }))
    .sort((a, b) => compareLists(a.order, b.order));
}
