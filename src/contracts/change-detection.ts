import type { Table } from '../schema/table';
import type { ResultRow } from '../sequelize/driver';
import type { Restore, SqlRunner } from './sql-runner';

/** The checksum of a table with no rows, which need not be read. */
export const NO_ROWS = 'no rows';

/** How to find out what a database holds, and whether that has changed, by reading alone. */
export interface ChangeDetection {
  /** A transaction goes on seeing the database as it was at its first read. */
  transactionsHideCommits: boolean;
  /** A checksum is the number of rows, a colon and a sum of their hashes, and so the same on any connection. */
  checksumsFollowContent: boolean;

  /**
   * Until the result is called, values are spelled the same whatever the app has set, and waits for locks end after
   * `timeout`. The connection may be in a transaction that nobody told us of, which must stay as it is.
   */
  beginReading(session: SqlRunner, timeout: number): Promise<Restore>;
  /** Whether the table's rows are the app's data. */
  holdsAppData(table: Table): boolean;
  /** Those of which this role cannot see every row and column. */
  unreadable(session: SqlRunner, tables: Table[]): Promise<Table[]>;
  /** Where the catalogue leaves out tables that the role has no right to: whether there may be any. */
  mayOverlookTables?(session: SqlRunner): Promise<boolean>;
  /** For each table, a text that is different after any change to its rows. Undefined where there is none. */
  checksums(session: SqlRunner, tables: Table[]): Promise<(string | undefined)[]>;
  /** Every row, as a `tupleList` of the exact values of all columns, as many at a time as `size` says. */
  pages(session: SqlRunner, table: Table, size: () => number): AsyncIterable<ResultRow[]>;
}
