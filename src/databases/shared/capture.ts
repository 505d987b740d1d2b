import type { Call } from '../../instance/pipeline';
import { identifyingColumns, type Table } from '../../schema/table';
import type { Exact } from '../../schema/values';
import type { Response, Send } from '../../sequelize/driver';
import { assignments, insertClauses } from '../../sql/clauses';
import type { Statement } from '../../sql/statements';

/** The values of a row's {@link identifyingColumns}. */
export type Key = Exact[];

/** An insert, update or delete whose rows are wanted. */
export interface Write {
  statement: Statement;
  /** The place, in the call, of the statement or of the one that it is nested in. */
  index: number;
  /** The table it most likely writes to. On PostgreSQL the search path may choose another of the `candidates`. */
  table: Table;
  candidates: Table[];
  /** Set where no record can change, and all that is asked is whether the write reaches other rows than these. */
  created?: CreatedKeys | undefined;
  /** The same for an upsert, whose new rows are wanted as well. */
  createdBefore?: CreatedKeys | undefined;
}

/** The rows of a table that the test has created. */
export interface CreatedKeys {
  count: number;
  has(key: Key): boolean;
  list(): Key[];
}

/** What a write did to a table. */
export interface Effect {
  statement: Statement;
  table: Table;
  inserted?: Key[];
  deleted?: Key[];
  moved?: [from: Key, to: Key][];
  /** Rows that got these keys in an update, from keys that are not known. */
  arrived?: Key[];
  /** How many rows that were there have been updated or replaced, and the keys that they are among, if known. */
  overwritten?: { count: number; among?: Key[] | undefined };
  /** The keys above are predictions, to be checked against the table. */
  unconfirmed?: boolean;
  /** Other rows may have been deleted on the way. */
  displaced?: boolean;
  /** It cannot be known which rows the write touched. */
  keysUnknown?: boolean;
}

/** Sends a call on through `next`, emits what its writes did, and leaves the response as it would have been. */
export type Capture = (
  writes: Write[],
  call: Call,
  next: Send,
  emit: (effect: Effect) => void,
) => Promise<Response>;

export const unknownKeys = ({ statement, table }: Write): Effect => ({ statement, table, keysUnknown: true });

/** For an update or delete of which only the count is known. */
export const byCount = ({ statement, table }: Write, count: number): Effect => ({
  statement,
  table,
  overwritten: { count },
});

/** One `INSERT … VALUES` that either inserts all its rows or fails. */
export function isPlainInsert(statement: Statement): boolean {
  if (statement.kind !== 'insert' || statement.hasWith || statement.tokens[1]?.keyword === 'OR') return false;
  const { conflict, rows } = insertClauses(statement);
  return conflict === 'fail' && rows !== undefined;
}

export function assignsKey(statement: Statement, table: Table): boolean {
  const assigned = assignments(statement);
  return identifyingColumns(table).some(({ name }) => assigned.has(name.toLowerCase()));
}

/** `sql` with `addition` put in at an offset. */
export const splice = (sql: string, at: number | undefined, addition: string): string =>
  sql.slice(0, at) + addition + sql.slice(at ?? sql.length);
