import type { Sequelize, Transaction } from 'sequelize';
import { asTidyError, TidyError } from '../errors';
import type { Send } from '../sequelize/drivers/driver';
import { internals, logStatement, transactionInternals, type Connection } from '../sequelize/internals';
import { acquirePooled, releaseConnection } from '../sequelize/pool';
import type { Deadline } from '../support/clock';
import { pipelineOf } from './pipeline';
import { Session } from './session';

export function openTransactionError(deadline: Deadline, consequence = 'Nothing was changed.'): TidyError {
  return new TidyError(
    'OPEN_TRANSACTION',
    `A transaction is still open after ${deadline.timeout} ms. ${consequence} ` +
      'Commit or roll back every transaction that the test starts, and await it.',
  );
}

/** The error for a wait that ran out, blaming the test's own transaction if there is one. */
export function timeoutError(
  db: Sequelize,
  deadline: Deadline,
  waitedFor: string,
  cause?: unknown,
): TidyError {
  const open = pipelineOf(db).openTransactions().length > 0;
  const advice = open
    ? 'A transaction that the test started is still open: commit it or roll it back.'
    : 'Look for a transaction that is open on another connection, or raise options.timeout.';
  const message = `Waited ${deadline.timeout} ms for ${waitedFor}, and changed nothing. ${advice}`;
  return new TidyError(
    open ? 'OPEN_TRANSACTION' : 'LOCK_TIMEOUT',
    message,
    cause === undefined ? {} : { cause },
  );
}

function connectionOf(transaction: Transaction): Connection {
  const { connection, finished } = transactionInternals(transaction);
  if (!finished) return connection;
  throw new TidyError(
    'INVALID_ARGUMENT',
    `options.transaction has ended (${finished}). Pass one that is still open.`,
  );
}

async function acquire(db: Sequelize, { deadline, uuid, direct }: SessionOptions): Promise<Connection> {
  const acquiring = (
    direct ? acquirePooled(db) : internals(db).connectionManager.getConnection(uuid ? { uuid } : {})
  ).catch((error) =>
    Promise.reject(asTidyError(error, 'DATABASE_ERROR', 'Could not connect to the database')),
  );
  if (!deadline) return acquiring;
  const connection = await deadline.race(acquiring);
  if (connection) return connection;
  acquiring.then(
    (late) => releaseConnection(db, late),
    () => undefined,
  );
  throw timeoutError(db, deadline, 'a free connection in the pool');
}

interface SessionOptions {
  /** Work on this transaction's connection. */
  transaction?: Transaction | undefined;
  deadline?: Deadline;
  /** As Sequelize does for a transaction: on a SQLite file, open a connection that no other query shares. */
  uuid?: string;
  /** Go straight to the database, past every tracker. */
  direct?: boolean;
}

async function withConnection<T>(
  db: Sequelize,
  options: SessionOptions,
  work: (connection: Connection) => Promise<T>,
): Promise<T> {
  const { transaction, uuid } = options;
  if (transaction) return work(connectionOf(transaction));
  const connection: { uuid?: string | undefined } = await acquire(db, options);
  if (uuid) connection.uuid = uuid;
  try {
    return await work(connection);
  } finally {
    releaseConnection(db, connection);
    if (uuid) connection.uuid = undefined;
  }
}

/** A session whose writes the trackers see as the app's own. The app's queries may run between its statements. */
export function withAppSession<T>(
  db: Sequelize,
  options: SessionOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const pipeline = pipelineOf(db);
  const inTransaction = options.transaction !== undefined;
  return withConnection(db, options, (connection) => {
    const send: Send = (request) => {
      logStatement(db, request.sql);
      return pipeline
        .lock(connection)
        .run(() => pipeline.send(connection, request, { inTransaction, cleaning: false }));
    };
    return work(new Session(db, pipeline.dialect, connection, send, inTransaction));
  });
}

/** A session that has its connection to itself, also where the app shares one, as on SQLite. */
export function withCleanerSession<T>(
  db: Sequelize,
  options: SessionOptions & { deadline: Deadline },
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const pipeline = pipelineOf(db);
  const { deadline } = options;
  const inTransaction = options.transaction !== undefined;
  return withConnection(db, options, async (connection) => {
    const lock = pipeline.lock(connection);
    const isFree = (): boolean => inTransaction || !pipeline.transactions.open.has(connection);
    for (;;) {
      if (!(await lock.acquireBy(deadline)))
        throw timeoutError(db, deadline, 'a query that is still running');
      if (isFree()) break;
      lock.release();
      if (!(await deadline.until(isFree))) throw openTransactionError(deadline);
    }
    const send: Send = (request) => {
      logStatement(db, request.sql);
      return options.direct
        ? pipeline.dialect.driver.send(connection, request)
        : pipeline.send(connection, request, { inTransaction, cleaning: true });
    };
    try {
      return await work(new Session(db, pipeline.dialect, connection, send, inTransaction));
    } finally {
      lock.release();
    }
  });
}
