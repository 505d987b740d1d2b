import type { Transaction } from 'sequelize';
import { asTidyError, TidyError } from '../errors';
import type { Request, Response, Send } from '../sequelize/driver';
import { type Connection, internals, logStatement, transactionInternals } from '../sequelize/internals';
import { Session } from '../session/session';
import type { Deadline } from '../support/clock';
import type { InstanceState } from './state';
import { openTransactionError, timeoutError } from './timeout-errors';

function connectionOf(transaction: Transaction): Connection {
  const { connection, finished } = transactionInternals(transaction);
  if (!finished) return connection;
  throw new TidyError(
    'INVALID_ARGUMENT',
    `options.transaction has ended (${finished}). Pass one that is still open.`,
  );
}

async function acquire(
  instance: InstanceState,
  { deadline, uuid, direct }: SessionOptions,
): Promise<Connection> {
  const acquiring = (
    direct
      ? instance.pool.acquirePooled()
      : internals(instance.db).connectionManager.getConnection(uuid ? { uuid } : {})
  ).catch((error) =>
    Promise.reject(asTidyError(error, 'DATABASE_ERROR', 'Could not connect to the database')),
  );
  if (!deadline) return acquiring;
  const connection = await deadline.race(acquiring);
  if (connection) return connection;
  acquiring.then(
    (late) => instance.pool.release(late),
    () => undefined,
  );
  throw timeoutError(instance, deadline, 'a free connection in the pool');
}

interface SessionOptions {
  /** Work on this transaction's connection. */
  transaction?: Transaction | undefined;
  deadline?: Deadline;
  /** As Sequelize does for a transaction: on a SQLite file, open a connection that no other query shares. */
  uuid?: string;
  /** For work with no time limit of its own: a locked SQLite file is waited for as long as by the app's queries. */
  retries?: boolean;
  /** Go straight to the database, past every tracker. */
  direct?: boolean;
}

async function withConnection<T>(
  instance: InstanceState,
  options: SessionOptions,
  work: (connection: Connection) => Promise<T>,
): Promise<T> {
  const { transaction, uuid } = options;
  if (transaction) return work(connectionOf(transaction));
  const connection: { uuid?: string | undefined } = await acquire(instance, options);
  if (uuid) connection.uuid = uuid;
  try {
    return await work(connection);
  } finally {
    instance.pool.release(connection);
    if (uuid) connection.uuid = undefined;
  }
}

/** SQLite waits only a second for another writer, so Sequelize tries a statement several times. A script may have run in part. */
function retryingWhenBusy({ db, dialect }: InstanceState, send: Send): Send {
  if (dialect.transactions.concurrency(db) !== 'one writer') return send;
  const attempt = (request: Request, tries: number): Promise<Response> =>
    send(request).catch((error: Error) =>
      tries > 1 && request.method !== 'exec' && dialect.classifyError(error) === 'lock'
        ? attempt(request, tries - 1)
        : Promise.reject(error),
    );
  return (request) => attempt(request, internals(db).options.retry?.max ?? 1);
}

/** A session whose writes the trackers see as the app's own. The app's queries may run between its statements. */
export function withAppSession<T>(
  instance: InstanceState,
  options: SessionOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const { db, dialect, pipeline } = instance;
  const inTransaction = options.transaction !== undefined;
  return withConnection(instance, options, (connection) => {
    const send: Send = (request) => {
      logStatement(db, request.sql);
      return pipeline
        .lock(connection)
        .run(() => pipeline.send(connection, request, { inTransaction, cleaning: false }));
    };
    const patient = options.retries ? retryingWhenBusy(instance, send) : send;
    return work(new Session(db, dialect, connection, patient, inTransaction));
  });
}

/** A session that has its connection to itself, also where the app shares one, as on SQLite. */
export function withCleanerSession<T>(
  instance: InstanceState,
  options: SessionOptions & { deadline: Deadline },
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const { db, dialect, pipeline } = instance;
  const { deadline } = options;
  const inTransaction = options.transaction !== undefined;
  return withConnection(instance, options, async (connection) => {
    const lock = pipeline.lock(connection);
    const isFree = (): boolean => inTransaction || !instance.transactions.open.has(connection);
    for (;;) {
      if (!(await lock.acquireBy(deadline)))
        throw timeoutError(instance, deadline, 'a query that is still running');
      if (isFree()) break;
      lock.release();
      if (!(await deadline.until(isFree))) throw openTransactionError(deadline);
    }
    const send: Send = (request) => {
      logStatement(db, request.sql);
      return options.direct
        ? dialect.driver.send(connection, request)
        : pipeline.send(connection, request, { inTransaction, cleaning: true });
    };
    try {
      return await work(new Session(db, dialect, connection, send, inTransaction));
    } finally {
      lock.release();
    }
  });
}
