import type { Table } from '../schema/table';
import type { Restore, SqlRunner } from './sql-runner';

/** How to get past the foreign keys. The caller checks the references that it touches. */
export interface ForeignKeyChecks {
  /** Runs writes that satisfy the foreign keys only as a whole. */
  writeTogether(session: SqlRunner, statements: string[]): Promise<unknown>;
  /** Inside a transaction: lets rows of these tables refer to rows that do not exist. */
  allowDangling(session: SqlRunner, tables: Table[], areTriggersOff: boolean): Promise<Restore>;
  /** Whether the error is about such a row. */
  isViolation(error: unknown): boolean;
  /** Where it has to happen outside a transaction: turns off foreign keys and their actions. */
  turnOff?(session: SqlRunner): Promise<Restore>;
}
