import type { Column, Table } from '../schema/table';
import type { SqlRunner } from './sql-runner';

/** Sequences, `AUTO_INCREMENT` and their kin. */
export interface Counters {
  /**
   * Moves counters past the highest id, and to at least `floor`, but never back. Where that would commit the
   * session's transaction, it returns the work instead, to be done after the commit.
   */
  advance(
    session: SqlRunner,
    tables: readonly Table[],
    floor?: number,
  ): Promise<(() => Promise<void>) | void>;
  /** Makes counters go on from the highest id, unless that would commit a test's transaction. */
  restart(session: SqlRunner, tables: readonly Table[]): Promise<void>;
  /** The counters that the session's transaction has drawn from, as `Column.counter` names them, where the server tells. */
  drawnFrom?(session: SqlRunner): Promise<string[]>;
  /** Ids for rows that have to know theirs before they are inserted. */
  draw(session: SqlRunner, table: Table, column: Column, count: number): Promise<bigint[]>;
  /** Setting a counter would commit a transaction. */
  restartCommits?: boolean;
  /** Throws if this role may not {@link restart} them, for a caller that has to know before it changes anything. */
  checkRightToRestart?(session: SqlRunner, tables: readonly Table[]): Promise<unknown>;
  /** Throws if {@link restart} would commit a transaction of the caller's. */
  checkRestartInTransaction?(): void;
  /**
   * Keeps generated ids clear of written ones up to `highest`: by moving the counter, or, where that
   * cannot be done, by returning the id from which the caller should number the rows itself.
   */
  reserve(session: SqlRunner, table: Table, column: Column, highest: bigint): Promise<bigint | undefined>;
}
