import type { SqlRunner } from '../contracts/sql-runner';
import type { Column } from '../schema/table';
import type { Exact } from '../schema/values';
import type { Session } from './session';

/** A `SELECT` list that reads these expressions, for {@link readTuple}. */
export const tupleList = (expressions: readonly string[], prefix = 'tidy_'): string =>
  expressions.map((sql, index) => `${sql} AS ${prefix}${index}`).join(', ');

export function readTuple(row: Record<string, unknown>, length: number, prefix = 'tidy_'): Exact[] {
  return Array.from({ length }, (_, index) => row[prefix + index] as Exact);
}

/** The values of expressions that give text, in one query. */
export async function selectValues(session: SqlRunner, expressions: readonly string[]): Promise<Exact[]> {
  const [row = {}] = await session.rows<Record<string, unknown>>(`SELECT ${tupleList(expressions)}`);
  return readTuple(row, expressions.length);
}

/** The exact values of some columns, in the rows that `rest` (all that follows `FROM`) selects. */
export async function selectExact(
  session: Session,
  columns: readonly Column[],
  rest: string,
  parameters?: unknown[],
): Promise<Exact[][]> {
  const list = tupleList(columns.map((column) => session.dialect.values.exact(column)));
  const rows = await session.rows<Record<string, unknown>>(`SELECT ${list} FROM ${rest}`, parameters);
  return rows.map((row) => readTuple(row, columns.length));
}
