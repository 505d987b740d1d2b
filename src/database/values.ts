import type { Column } from './catalogue';
import type { Session } from './session';

/** A stored value in the dialect's own lossless text form. Only that dialect can interpret it. */
export type Exact = string | null;

/** A value on its way into a column, already read according to the column's type. */
export type Value =
  | null
  | boolean
  | Buffer
  | Value[]
  | { kind: 'text' | 'json'; text: string }
  /** `isStored`: the digits come from a database, so there is no need to ask whether it can hold them. */
  | { kind: 'number'; text: string; isStored?: boolean }
  /** Both as `YYYY-MM-DD HH:mm:ss[.fraction]`; `wall` is the time on a clock in the instance's `timezone`. */
  | { kind: 'timestamp'; utc: string; wall: string };

export const textValue = (text: string): Value => ({ kind: 'text', text });

/** A `SELECT` list that reads these expressions, for {@link readTuple}. */
export const tupleList = (expressions: readonly string[], prefix = 'tidy_'): string =>
  expressions.map((sql, index) => `${sql} AS ${prefix}${index}`).join(', ');

export function readTuple(row: Record<string, unknown>, length: number, prefix = 'tidy_'): Exact[] {
  return Array.from({ length }, (_, index) => row[prefix + index] as Exact);
}

/** The exact values of some columns, in the rows that `rest` (all that follows `FROM`) selects. */
export async function selectExact(
  session: Session,
  columns: readonly Column[],
  rest: string,
  parameters?: unknown[],
): Promise<Exact[][]> {
  const list = tupleList(columns.map((column) => session.dialect.exact(column)));
  const rows = await session.rows<Record<string, unknown>>(`SELECT ${list} FROM ${rest}`, parameters);
  return rows.map((row) => readTuple(row, columns.length));
}

/** A number where that loses nothing, else the digits. */
export const integerOrDigits = (digits: string): number | string =>
  Number.isSafeInteger(Number(digits)) ? Number(digits) : digits;

export const hexOf = (bytes: Buffer | string): string => Buffer.from(bytes).toString('hex');
