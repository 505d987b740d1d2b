import { inspect } from 'node:util';
import type { Dialect } from '../contracts/dialect';
import type { ChosenRows } from '../contracts/reading';
import type { ValueSyntax } from '../contracts/values';
import { type Column, identifyingColumns, type Table } from '../schema/table';
import type { Exact } from '../schema/values';

/** True for the rows whose `columns` hold one of these tuples. */
export function keyIn(dialect: Dialect, columns: readonly Column[], keys: readonly Exact[][]): string {
  const literals = keys.map((key) =>
    columns.map((column, index) => dialect.values.literal(column, key[index] ?? null)),
  );
  return tuplesIn(dialect.values, columns, literals);
}

/** As {@link keyIn}, for values that are SQL already. */
export function tuplesIn(
  values: ValueSyntax,
  columns: readonly Pick<Column, 'sql' | 'type'>[],
  tuples: readonly string[][],
): string {
  if (columns.length === 1) return `${columns[0]?.sql} IN (${tuples.join(', ')})`;
  return `(${columns.map(({ sql }) => sql).join(', ')}) IN (${values.tupleSet(columns, tuples)})`;
}

/** As {@link keyIn}, but null equals null, case counts, and types with no `=` can be compared. No index helps it. */
export function valuesIn(dialect: Dialect, columns: readonly Column[], rows: readonly Exact[][]): string {
  // PostgreSQL allows a table with no columns, whose rows are all alike.
  if (columns.length === 0) return 'TRUE';
  const { values } = dialect;
  const texts = columns.map((column) => values.comparable(values.exact(column)));
  const tuples = rows.map((row) => row.map((exact) => values.text(exact === null ? '' : `=${exact}`)));
  return (
    values.textsIn?.(texts, tuples) ??
    tuplesIn(
      values,
      texts.map((sql) => ({ sql, type: 'text' })),
      tuples,
    )
  );
}

/** Rows of one table, by the values of its {@link identifyingColumns}. With no key, a tuple stands once for each copy. */
export interface TableRows {
  table: Table;
  keys: Exact[][];
}

export const isKeyless = ({ table }: TableRows): boolean => table.key.length === 0;

export const whereRows = (dialect: Dialect, rows: TableRows): string =>
  (isKeyless(rows) ? valuesIn : keyIn)(dialect, identifyingColumns(rows.table), rows.keys);

export const chosen = (dialect: Dialect, rows: TableRows): ChosenRows => ({
  table: rows.table,
  condition: whereRows(dialect, rows),
  keys: isKeyless(rows) ? [] : rows.keys,
});

export function decodeKey(
  dialect: Dialect,
  columns: readonly Column[],
  key: readonly Exact[],
): Record<string, unknown> {
  return Object.fromEntries(
    columns.map((column, index) => {
      const exact = key[index] ?? null;
      return [column.name, exact === null ? null : dialect.values.decode(column, exact)];
    }),
  );
}

/** `{ id: 7 }`, for messages. */
export const describeKey = (dialect: Dialect, columns: readonly Column[], key: readonly Exact[]): string =>
  inspect(decodeKey(dialect, columns, key), { breakLength: Infinity, maxStringLength: 80 });
