import type { Sequelize } from 'sequelize';
import type { Result } from '../sequelize/driver';
import type { Connection } from '../sequelize/internals';

/** Puts a changed setting back. */
export type Restore = () => Promise<unknown>;

/** Runs this package's own SQL on one connection. */
export interface SqlRunner {
  readonly db: Sequelize;
  readonly connection: Connection;
  /** The connection is on loan from a test's transaction: its `BEGIN` and `COMMIT` are savepoints in truth. */
  readonly isVirtual: boolean;
  inTransaction: boolean;
  /** None of the app's type conversions applies. Dates and decimals come as text. */
  rows<Row>(sql: string, parameters?: unknown[]): Promise<Row[]>;
  /** The first column of the first row. */
  value<Value = string>(sql: string): Promise<Value | undefined>;
  run(sql: string): Promise<Result>;
  /** Runs one compound statement, which ends any transaction that it begins. */
  runBlock(sql: string): Promise<unknown>;
  /** Runs statements in order, in one round trip where the driver can. */
  script(statements: readonly string[]): Promise<void>;
}
