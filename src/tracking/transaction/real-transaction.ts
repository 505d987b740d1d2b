import type { Sequelize } from 'sequelize';
import { dialectOf } from '../../database/dialects';
import { Session } from '../../database/session';
import type { Request, Response } from '../../sequelize/drivers/driver';
import type { Connection } from '../../sequelize/internals';
import { isAlive } from '../../sequelize/pool';

const GUARD = 'tidy_statement';
const SENTINEL = 'tidy_sentinel';

/** The transaction is no more, and with it all that the test wrote. */
export class TransactionLost extends Error {
  /** Instead, it may all have been committed. */
  wasCommitted = false;
}

/** The one real transaction under a test, and its savepoints. They are sent with the next statement, to save round trips. */
export class RealTransaction {
  readonly session: Session;
  private prelude = ['BEGIN'];
  private begun = false;
  private count = 0;
  /** On PostgreSQL, the topmost savepoint, to which a failed statement is rolled back. It is stale once a write follows it. */
  private guard: 'none' | 'fresh' | 'stale' = 'none';

  constructor(
    db: Sequelize,
    readonly connection: Connection,
  ) {
    const dialect = dialectOf(db);
    const send = (request: Request): Promise<Response> => dialect.driver.send(connection, request);
    this.session = new Session(db, dialect, connection, send, true);
  }

  private dropGuard(): void {
    if (this.guard !== 'none') this.prelude.push(`RELEASE SAVEPOINT ${GUARD}`);
    this.guard = 'none';
  }

  savepoint(): string {
    const name = `tidy_test_${++this.count}`;
    this.dropGuard();
    this.prelude.push(`SAVEPOINT ${name}`);
    return name;
  }

  release(name: string): void {
    this.guard = 'none';
    this.prelude.push(`RELEASE SAVEPOINT ${name}`);
  }

  /** Undoes all since the savepoint, and removes it. */
  async rollBackTo(name: string): Promise<void> {
    this.prelude.push(`ROLLBACK TO SAVEPOINT ${name}`);
    this.release(name);
    await this.flush();
  }

  async rollBack(): Promise<void> {
    this.prelude = this.begun ? ['ROLLBACK'] : [];
    await this.flush();
  }

  private async flush(): Promise<void> {
    const { session, prelude } = this;
    this.prelude = [];
    this.begun = true;
    try {
      if (!isAlive(session.db, this.connection)) throw new Error('the connection was closed');
      // A test's transaction above this one reads only the first statement of a SQLite script.
      if (session.isVirtual) for (const sql of prelude) await session.run(sql);
      else await session.script(prelude);
    } catch (cause) {
      throw new TransactionLost('', { cause });
    }
  }

  /** Finds out whether `work` has ended the transaction: outside one, MySQL forgets a savepoint at once. */
  async watching<T>(sql: string, work: () => Promise<T>): Promise<T> {
    const check = async (): Promise<void> => {
      await this.flush();
      await this.session.run(`SAVEPOINT ${SENTINEL}`);
      await this.session.run(`RELEASE SAVEPOINT ${SENTINEL}`).catch(() => {
        throw Object.assign(new TransactionLost('', { cause: new Error(`"${sql.slice(0, 60)}"`) }), {
          wasCommitted: true,
        });
      });
    };
    return work().finally(check);
  }

  /** Runs one statement, or one with its side queries. If that fails, the transaction is as it was before. */
  async run<T>(writes: boolean, work: () => Promise<T>): Promise<T> {
    const { session } = this;
    const { abortsOnError } = session.dialect;
    if (abortsOnError && this.guard !== 'fresh') {
      this.dropGuard();
      this.prelude.push(`SAVEPOINT ${GUARD}`);
      this.guard = 'fresh';
    }
    if (this.prelude.length > 0) await this.flush();
    try {
      const result = await work();
      if (writes && abortsOnError) this.guard = 'stale';
      return result;
    } catch (cause) {
      const recover = async (): Promise<boolean> => {
        if (abortsOnError) await session.run(`ROLLBACK TO SAVEPOINT ${GUARD}`);
        return session.isVirtual || session.dialect.stillInTransaction(session, cause);
      };
      throw (await recover().catch(() => false)) ? cause : new TransactionLost('', { cause });
    }
  }
}
