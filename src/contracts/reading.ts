import type { Column, Table } from '../schema/table';
import type { Exact } from '../schema/values';
import type { ResultRow } from '../sequelize/driver';
import type { SqlRunner } from './sql-runner';

/** Some rows of a table. */
export interface ChosenRows {
  table: Table;
  /** True for just these rows. */
  condition: string;
  /** For a database that has a better way to them than the condition. Empty for a table that has no key. */
  keys: Exact[][];
}

/** How rows are read. */
export interface Reading {
  /** The rows of a query, as many at a time as `size` says, inside the session's transaction. */
  pages(session: SqlRunner, select: string, size: () => number): AsyncIterable<ResultRow[]>;
  /** Where a transaction sees newer rows only by locking them: what follows `FROM` to do so, for each portion. */
  latestRows?(rows: ChosenRows): string[];
  /** Where a snapshot cannot set its time zone: the value of a zoned column in UTC. */
  inUtc?(column: Column): string;
  /** Where the connection's character set may lack what a text holds: that text as its bytes in UTF-8. */
  asBytes?(text: string): string;
  /** Where Sequelize keeps a date as the time on a clock in its `timezone`: whether this column is of that kind. */
  holdsLocalTimes?(column: Column): boolean;
  /** Gives the values of a row the types that a model would. */
  parseRow?(table: Table, row: ResultRow): void;
}
