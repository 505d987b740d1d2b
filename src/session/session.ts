import type { Sequelize } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import type { SqlRunner } from '../contracts/sql-runner';
import {
  isVirtual,
  type Request,
  type Response,
  type Result,
  type ResultRow,
  type Send,
} from '../sequelize/driver';
import type { Connection } from '../sequelize/internals';
import { checkDatabaseVersions } from '../sequelize/versions';

/** A connection, and the dialect to speak on it. */
export class Session implements SqlRunner {
  constructor(
    readonly db: Sequelize,
    readonly dialect: Dialect,
    readonly connection: Connection,
    readonly send: Send,
    public inTransaction: boolean,
  ) {}

  /** Its statements go straight to the driver, where no tracker and no log sees them. */
  static direct(db: Sequelize, dialect: Dialect, connection: Connection, inTransaction = false): Session {
    return new Session(
      db,
      dialect,
      connection,
      (request) => dialect.driver.send(connection, request),
      inTransaction,
    );
  }

  get isVirtual(): boolean {
    return isVirtual(this.connection);
  }

  /** Sends a statement of our own. The first is the earliest moment at which the server's version is sure to be known. */
  private async sendOwn(request: Request): Promise<Response> {
    const { driver } = this.dialect;
    checkDatabaseVersions(this.db, driver);
    return this.send({ config: driver.unconverted, ...request });
  }

  /** One for each statement of the text. */
  async results(sql: string, parameters?: unknown[]): Promise<Result[]> {
    return (await this.sendOwn({ sql, parameters })).results;
  }

  async rows<Row>(sql: string, parameters?: unknown[]): Promise<Row[]> {
    return ((await this.results(sql, parameters)).at(-1)?.rows ?? []) as Row[];
  }

  /** Rows for the app, with its type conversions. Text columns that are named with `OWN_PREFIX` are spared. */
  async convertedRows(sql: string): Promise<ResultRow[]> {
    const { results } = await this.sendOwn({ sql, config: this.dialect.driver.converted?.(this.db) });
    return results.at(-1)?.rows ?? [];
  }

  async value<Value = string>(sql: string): Promise<Value | undefined> {
    const [row] = await this.rows<Record<string, Value>>(sql);
    return row && Object.values(row)[0];
  }

  async run(sql: string): Promise<Result> {
    const { results } = await this.sendOwn({ sql, method: 'run' });
    return results.at(-1) ?? { rows: [], rowCount: 0 };
  }

  runBlock(sql: string): Promise<unknown> {
    return this.sendOwn({ sql, method: 'exec' });
  }

  async script(statements: readonly string[]): Promise<void> {
    if (statements.length > 0)
      await this.dialect.driver.script((request) => this.sendOwn(request), statements);
  }
}
