import type { Sequelize } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import type { Request, Response, Send } from '../sequelize/driver';
import { interceptQueries } from '../sequelize/intercept-queries';
import type { Connection } from '../sequelize/internals';
import { Session } from '../session/session';
import { isControl, isTransactionSetting, parseStatements, type Statement } from '../sql/statements';
import type { Syntax } from '../sql/tokens';
import { getOrCreate } from '../support/collections';
import { Mutex } from '../support/mutex';
import type { CatalogueCache } from './catalogue-cache';
import type { OpenTransactions } from './open-transactions';

/** Statements on their way to the database. */
export interface Call {
  request: Request;
  statements: Statement[];
  /** For side queries on the same connection, which no interceptor sees. */
  session: Session;
  transactions: OpenTransactions;
  catalogues: CatalogueCache;
  /** Sent by a cleaner, not by the test. */
  cleaning: boolean;
}

export type Interceptor = (call: Call, next: Send) => Promise<Response>;

interface Origin {
  inTransaction: boolean;
  cleaning: boolean;
}

const CLEANERS_SCRIPT = parseStatements('EXECUTE script', 'postgres');

/** Only a backslash before a quote can move the end of a string. A failed transaction takes no question before its ROLLBACK. */
const dependsOnEscapes = (sql: string): boolean =>
  sql.includes('\\') && /\\['"]/.test(sql) && !/^\s*ROLLBACK/i.test(sql);

/** The path from one Sequelize instance to its driver. It touches the instance only while it is in use. */
export class Pipeline {
  private interceptors: Interceptor[] = [];
  private users = 0;
  private stopIntercepting: (() => void) | undefined;
  private readonly locks = new WeakMap<Connection, Mutex>();

  constructor(
    private readonly db: Sequelize,
    private readonly dialect: Dialect,
    private readonly transactions: OpenTransactions,
    private readonly catalogues: CatalogueCache,
  ) {}

  get isInUse(): boolean {
    return this.users > 0;
  }

  /** Starts following statements, until the result is called. An `outer` interceptor sees them before the others. */
  use(interceptor?: Interceptor, position: 'outer' | 'inner' = 'inner'): () => void {
    if (this.users++ === 0) {
      this.catalogues.doubt();
      this.stopIntercepting = interceptQueries(
        this.db,
        this.dialect.driver,
        (connection, request, inTransaction) =>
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
      this.stopIntercepting?.();
      this.transactions.open.clear();
    };
  }

  /** Keeps other statements off a connection while an interceptor or cleaner takes several steps on it. */
  lock(connection: Connection): Mutex {
    return getOrCreate(this.locks, connection, () => new Mutex());
  }

  /** The caller holds the connection's lock. */
  send(connection: Connection, request: Request, origin: Origin): Promise<Response> {
    const { dialect } = this;
    if (this.users === 0) return dialect.driver.send(connection, request);
    // A cleaner's script opens no transaction that it does not end, and is too long to read for nothing.
    if (origin.cleaning && request.method === 'exec')
      return this.intercept(connection, request, CLEANERS_SCRIPT, origin);
    const sendAs = (syntax: Syntax): Promise<Response> =>
      this.intercept(connection, request, parseStatements(request.sql, syntax), origin);
    return dialect.values.syntaxInUse && !origin.cleaning && dependsOnEscapes(request.sql)
      ? dialect.values.syntaxInUse(this.sideSession(connection)).then(sendAs)
      : sendAs(dialect.syntax);
  }

  private sideSession(connection: Connection): Session {
    const { db, dialect, transactions } = this;
    return Session.direct(db, dialect, connection, transactions.open.has(connection));
  }

  /** Whether a timeout ends the whole transaction is a setting of the server's. */
  private async wasRolledBack(session: Session, error: unknown): Promise<boolean> {
    const { dialect, transactions } = this;
    if (
      dialect.classifyError(error) !== 'lock' ||
      session.isVirtual ||
      !transactions.open.has(session.connection)
    )
      return false;
    // A connection that cannot answer has no transaction either.
    return !(await dialect.transactions.stillInTransaction(session).catch(() => false));
  }

  private intercept(
    connection: Connection,
    request: Request,
    statements: Statement[],
    origin: Origin,
  ): Promise<Response> {
    const { interceptors, transactions, catalogues } = this;
    if (
      origin.inTransaction &&
      statements.some(
        (statement) =>
          statement.kind === 'savepoint' ||
          (statement.kind !== 'read' && !isControl(statement) && !isTransactionSetting(statement)),
      )
    ) {
      transactions.assume(connection);
    }
    const session = this.sideSession(connection);
    const step = async (index: number, current: Request): Promise<Response> => {
      const interceptor = interceptors[index];
      if (interceptor) {
        const call = {
          request: current,
          statements,
          session,
          transactions,
          catalogues,
          cleaning: origin.cleaning,
        };
        return interceptor(call, (next) => step(index + 1, next));
      }
      try {
        const response = await session.send(current);
        transactions.succeeded(connection, statements, response);
        return response;
      } catch (error) {
        transactions.failed(connection, statements, error);
        if (await this.wasRolledBack(session, error)) transactions.endedByServer(connection);
        throw error;
      }
    };
    return step(0, request);
  }
}
