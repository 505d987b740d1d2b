import type { Sequelize } from 'sequelize';
import type { Result, Send } from '../sequelize/drivers/driver';
import type { Connection } from '../sequelize/internals';
import type { Dialect } from './dialects/dialect';

/** Connections on loan from a test's transaction: their `BEGIN` and `COMMIT` are savepoints in truth. */
export const virtualConnections = new WeakSet<Connection>();

/** Runs this package's own SQL on one connection. */
export class Session {
  constructor(
    readonly db: Sequelize,
    readonly dialect: Dialect,
    readonly connection: Connection,
    readonly send: Send,
    public inTransaction: boolean,
  ) {}

  get isVirtual(): boolean {
    return virtualConnections.has(this.connection);
  }

  async rows<Row>(sql: string, parameters?: unknown[]): Promise<Row[]> {
    const { results } = await this.send({ sql, parameters });
    return (results.at(-1)?.rows ?? []) as Row[];
  }

  /** The first column of the first row. */
  async value<Value = string>(sql: string): Promise<Value | undefined> {
    const [row] = await this.rows<Record<string, Value>>(sql);
    return row && Object.values(row)[0];
  }

  async run(sql: string): Promise<Result> {
    const { results } = await this.send({ sql, method: 'run' });
    return results.at(-1) ?? { rows: [], rowCount: 0 };
  }

  /** Runs statements in order, in one round trip where the driver can. */
  async script(statements: readonly string[]): Promise<void> {
    if (statements.length === 0) return;
    if (this.dialect.runsScripts) await this.send({ sql: statements.join(';\n'), method: 'exec' });
    else for (const sql of statements) await this.run(sql);
  }
}
