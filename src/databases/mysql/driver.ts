import { PassThrough, Readable } from 'node:stream';
import type { Sequelize } from 'sequelize';
import { TidyError } from '../../errors';
import {
  answer,
  type Callback,
  type Driver,
  readCall,
  type Request,
  type Response,
  type ResultRow,
  type Send,
  withOverrides,
} from '../../sequelize/driver';
import { driverVersion, serverVersion } from '../../sequelize/versions';
import { isPlainObject } from '../../support/collections';
import type { VersionInUse } from '../../support/compare-versions';
import { QueryEvents } from './query-events';
import { castsSparingOwnColumns, MARIADB_FIXED, MYSQL2_FIXED } from './type-casts';
import { quote } from './values';

interface Header {
  affectedRows: number;
  insertId: number | string | bigint;
}

function respond(native: unknown): Response {
  if (Array.isArray(native)) return { native, results: [{ rows: native as ResultRow[], rowCount: 0 }] };
  const { affectedRows, insertId } = native as Header;
  return { native, results: [{ rows: [], rowCount: affectedRows, insertId: String(insertId) }] };
}

const emptyResponse = (): Response => respond({ affectedRows: 0, insertId: 0, warningStatus: 0 });

const script: Driver['script'] = async (send, statements) => {
  for (const sql of statements) await send({ sql, method: 'run' });
};

/** MariaDB's numbers went from 5.5 to 10, and either driver speaks to either server. */
function serverOf(db: Sequelize): VersionInUse {
  const version = serverVersion(db);
  return version?.startsWith('10.')
    ? { name: 'MariaDB', version, oldest: '10.5' }
    : { name: 'MySQL', version, oldest: '8.0' };
}

/** Old versions of mysql2 close their stream while it still holds rows, which would fail a loop over it. */
function relay(source: Readable): AsyncIterable<ResultRow> {
  const rows = source.pipe(new PassThrough({ objectMode: true }));
  source.on('error', (error) => rows.destroy(error));
  // If the reader leaves early, the rest must still be taken off the connection.
  return rows.on('close', () => source.unpipe(rows).resume());
}

/** Both drivers have these. Their own would reach past a test's transaction, and commit it. */
function transactionMethods(send: Send): object {
  const sending = (sql: string) => (callback?: Callback) => answer(send({ sql }), callback);
  return {
    beginTransaction: sending('START TRANSACTION'),
    commit: sending('COMMIT'),
    rollback: sending('ROLLBACK'),
  };
}

const refuse = (call: string): Promise<never> =>
  Promise.reject(
    new TidyError(
      'NEEDS_NO_TRANSACTION',
      `The driver's ${call} would end the test's transaction, and later writes would commit. Call it before the tracker starts, or use trackChanges for this test.`,
    ),
  );

/** The drivers' own reset the session, and so end its transaction with no statement for us to see. */
function sessionMethods(send: Send): object {
  const callbackOf = (call: unknown[]): Callback | undefined =>
    call.find((value): value is Callback => typeof value === 'function');
  const refusing =
    (name: string) =>
    (...call: unknown[]) =>
      answer(refuse(name), callbackOf(call));
  return {
    reset: refusing('reset()'),
    importFile: refusing('importFile()'),
    changeUser(...call: unknown[]): unknown {
      const { database, ...others } = isPlainObject(call[0]) ? call[0] : {};
      // Apps switch tenants with it.
      return typeof database === 'string' && Object.keys(others).length === 0
        ? answer(send({ sql: `USE ${quote(database)}` }), callbackOf(call))
        : refusing('changeUser() with more than a database')(...call);
    },
  };
}

type Done = (error: Error | null, result: unknown) => void;

interface Mysql2Connection {
  query(options: object | string, parameters?: unknown, done?: Done): { stream(): Readable };
  execute(options: object | string, parameters: unknown, done: Done): unknown;
  format(sql: string, parameters: unknown): string;
  promise(...call: unknown[]): object;
  stream: { ref?(): void; unref?(): void };
}

export const mysql2Driver: Driver = {
  send: (connection, { sql, parameters, config }) =>
    new Promise((resolve, reject) => {
      // As in Sequelize: statements with parameters are prepared.
      const prepared = Array.isArray(parameters) && parameters.length > 0;
      (connection as Mysql2Connection)[prepared ? 'execute' : 'query'](
        // Its copying of an object takes a tenth of a `create`.
        config ? { ...config, sql } : sql,
        prepared ? parameters : undefined,
        (error, result) => (error ? reject(error) : resolve(respond(result))),
      );
    }),

  methods(send, connection) {
    const real = connection as Mysql2Connection;
    const submit = (request: Request, callback: Callback | undefined): object => {
      if (!callback) return new QueryEvents(send(request));
      void answer(send(request), callback);
      // Sequelize calls this on the emitter that mysql2 returns.
      return { setMaxListeners: () => undefined };
    };
    const methods = {
      ...transactionMethods(send),
      ...sessionMethods(send),
      execute: (...call: unknown[]) => submit(...readCall('sql', call)),
      query(...call: unknown[]): object {
        const [{ parameters, ...request }, callback] = readCall('sql', call);
        // This call puts its values into the text, where `??` can stand for a name.
        if (parameters !== undefined) request.sql = real.format(request.sql, parameters);
        return submit(request, callback);
      },
      prepare: (sql: unknown, callback: Callback): void =>
        callback(null, {
          // The driver's promise wrapper reads its options there.
          _connection: connection,
          execute: (...call: unknown[]) => methods.execute(sql, ...call),
          close: () => undefined,
        }),
      // The app's hooks use it, and the driver's own would speak to the connection beneath.
      promise: (...call: unknown[]): object =>
        Object.assign(real.promise(...call), { connection: withOverrides(connection, methods) }),
    };
    return methods;
  },

  stream: (connection, sql) =>
    relay((connection as Mysql2Connection).query({ ...MYSQL2_FIXED, sql }).stream()),

  unconverted: MYSQL2_FIXED,
  converted: castsSparingOwnColumns,

  versions: (db) => ({
    server: serverOf(db),
    client: { name: 'mysql2', version: driverVersion(db, 'mysql2'), oldest: '2.3.3' },
  }),

  script,
  emptyResponse,

  holdProcess: (connection, hold) => (connection as Mysql2Connection).stream[hold ? 'ref' : 'unref']?.(),
};

interface MariadbConnection {
  query(sql: unknown, parameters: unknown): Promise<unknown>;
  queryStream(options: object): Readable;
}

export const mariadbDriver: Driver = {
  send: (connection, { sql, parameters, config }) =>
    (connection as MariadbConnection).query(config ? { ...config, sql } : sql, parameters).then(respond),

  methods(send) {
    const query = (...call: unknown[]): unknown => answer(send(readCall('sql', call)[0]), undefined);
    async function batch(sql: unknown, rows: unknown[]): Promise<Header> {
      const headers: Header[] = [];
      for (const row of rows.every(Array.isArray) || rows.every(isPlainObject) ? rows : [rows])
        headers.push((await query(sql, row)) as Header);
      return {
        ...(headers[0] ?? { insertId: 0n }),
        affectedRows: headers.reduce((sum, { affectedRows }) => sum + affectedRows, 0),
      };
    }
    const prepare = (sql: unknown): Promise<object> =>
      Promise.resolve({ execute: (values: unknown) => query(sql, values), close: () => undefined });
    function queryStream(...call: unknown[]): Readable {
      const rows = new PassThrough({ objectMode: true });
      send(readCall('sql', call)[0]).then(
        ({ native }) => Readable.from(Array.isArray(native) ? native : [native]).pipe(rows),
        (error: Error) => rows.destroy(error),
      );
      return rows;
    }
    const queries = { query, execute: query, batch, prepare, queryStream };
    return { ...transactionMethods(send), ...sessionMethods(send), ...queries };
  },

  stream: (connection, sql) =>
    relay((connection as MariadbConnection).queryStream({ ...MARIADB_FIXED, sql })),

  unconverted: MARIADB_FIXED,
  converted: castsSparingOwnColumns,

  versions: (db) => ({
    server: serverOf(db),
    client: { name: 'mariadb', version: driverVersion(db, 'mariadb'), oldest: '2.3.3' },
  }),

  script,
  emptyResponse,
};
