import type { Sequelize } from 'sequelize';
import type { Request, Response, Send } from '../sequelize/drivers/driver';
import type { Connection } from '../sequelize/internals';
import { isAlive } from '../sequelize/pool';
import { tapQueries } from '../sequelize/query-tap';
import { isControl, parseStatements, type Statement } from '../sql/statements';
import { getOrCreate } from '../support/collections';
import { Mutex } from '../support/mutex';
import { catalogueOf } from './catalogue-cache';
import { dialectOf } from './dialects';
import type { Dialect } from './dialects/dialect';
import { Session } from './session';
import { TransactionLog, type OpenTransaction } from './transaction-log';

/** Statements on their way to the database. */
export interface Call {
  request: Request;
  statements: Statement[];
  /** For side queries on the same connection, which no interceptor sees. */
  session: Session;
  /** Sent by a cleaner, not by the test. */
  cleaning: boolean;
}

export type Interceptor = (call: Call, next: Send) => Promise<Response>;

const CLEANERS_SCRIPT = parseStatements('EXECUTE script', 'postgres');

/** The path from one Sequelize instance to its driver. It touches the instance only while it is in use. */
export class Pipeline {
  readonly dialect: Dialect;
  readonly transactions: TransactionLog;
  private interceptors: Interceptor[] = [];
  private users = 0;
  private untap: (() => void) | undefined;
  private readonly locks = new WeakMap<Connection, Mutex>();

  constructor(readonly db: Sequelize) {
    this.dialect = dialectOf(db);
    this.transactions = new TransactionLog(this.dialect, () => catalogueOf(db).invalidate());
  }

  /** Starts following statements, until the result is called. An `outer` interceptor sees them before the others. */
  use(interceptor?: Interceptor, position: 'outer' | 'inner' = 'inner'): () => void {
    if (this.users++ === 0) {
      catalogueOf(this.db).doubt();
      this.untap = tapQueries(this.db, this.dialect.driver, (connection, request, inTransaction) =>
        this.lock(connection).run(() => this.send(connection, request, { inTransaction, cleaning: false })),
      );
    }
    if (interceptor) {
      this.interceptors =
        position === 'outer' ? [interceptor, ...this.interceptors] : [...this.interceptors, interceptor];
    }
    return () => {
      this.interceptors = this.interceptors.filter((other) => other !== interceptor);
      if (--this.users > 0) return;
      this.untap?.();
      this.transactions.open.clear();
    };
  }

  /** Keeps other statements off a connection while an interceptor or cleaner takes several steps on it. */
  lock(connection: Connection): Mutex {
    return getOrCreate(this.locks, connection, () => new Mutex());
  }

  /** The caller holds the connection's lock. */
  send(
    connection: Connection,
    request: Request,
    origin: { inTransaction: boolean; cleaning: boolean },
  ): Promise<Response> {
    const { db, dialect, interceptors, transactions } = this;
    const direct: Send = (next) => dialect.driver.send(connection, next);
    if (this.users === 0) return direct(request);

    // A cleaner's script opens no transaction that it does not end, and is too long to read for nothing.
    const statements =
      origin.cleaning && request.method === 'exec'
        ? CLEANERS_SCRIPT
        : parseStatements(request.sql, dialect.syntax);
    if (
      origin.inTransaction &&
      statements.some(
        (statement) => statement.kind === 'savepoint' || (statement.kind !== 'read' && !isControl(statement)),
      )
    ) {
      transactions.assume(connection);
    }
    const session = new Session(db, dialect, connection, direct, transactions.open.has(connection));
    const step = async (index: number, current: Request): Promise<Response> => {
      const interceptor = interceptors[index];
      if (interceptor) {
        const call = { request: current, statements, session, cleaning: origin.cleaning };
        return interceptor(call, (next) => step(index + 1, next));
      }
      try {
        const response = await direct(current);
        transactions.succeeded(connection, statements, response);
        return response;
      } catch (error) {
        transactions.failed(connection, statements, error);
        throw error;
      }
    };
    return step(0, request);
  }

  /** The transactions that are open. One whose connection has died was rolled back. */
  openTransactions(): OpenTransaction[] {
    const { open } = this.transactions;
    for (const connection of open.keys())
      if (!isAlive(this.db, connection)) this.transactions.end(connection, false);
    return [...open.values()];
  }
}

const pipelines = new WeakMap<Sequelize, Pipeline>();

export const pipelineOf = (db: Sequelize): Pipeline => getOrCreate(pipelines, db, () => new Pipeline(db));
