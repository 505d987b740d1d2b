import type { Sequelize } from 'sequelize';
import type { Column, Table } from '../schema/table';
import type { Restore, SqlRunner } from './sql-runner';

/** How rows are inserted. */
export interface Inserting {
  /** Each of `rows` has SQL for each column. */
  statement(table: Table, columns: Column[], rows: string[][]): string;
  /** What to write for a column that a row leaves out. */
  defaultValue(column: Column): string;
  /** Without `RETURNING`, and where {@link defaultValue} is for inserts only: the same for a `WHERE`. */
  defaultInCondition?(column: Column): string;
  /** Whether an insert can end in `RETURNING`. */
  hasReturning(db: Sequelize): boolean;
  /** Without `RETURNING`: the ids that an insert of `count` rows generated, given the one that the driver reports. */
  generatedIds?(session: SqlRunner, reported: string, count: number): Promise<string[]>;
  /** Without `RETURNING`: whether one statement's ids in this table may have gaps, so that rows must go in singly. */
  mayHaveGaps?(table: Table): boolean;
  /** Whether this many rows that refer to each other can go in at once, with the foreign keys on. */
  takesCycleOf(rows: number): boolean;
  /** Where an id of 0 asks for a generated one: lets it be 0. */
  allowZeroIds?(session: SqlRunner): Promise<Restore>;
}
