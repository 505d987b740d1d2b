import { OWN_PREFIX } from '../../schema/table';
import {
  answer,
  type Driver,
  readCall,
  type Request,
  type Response,
  type ResultRow,
  type Send,
  sendAsOneText,
} from '../../sequelize/driver';
import { driverVersion, serverVersion } from '../../sequelize/versions';
import { fixedParsers, leavesTextAlone, SparingOwnColumns, type TypeParsers } from './type-parsers';

interface PgResult {
  command: string;
  rowCount: number | null;
  rows: ResultRow[];
  fields: { name: string; dataTypeID: number }[];
}

interface PgConfig {
  types?: TypeParsers;
  binary?: boolean;
}

interface PgClient extends TypeParsers {
  binary?: boolean;
  query(
    query: unknown,
    parameters?: unknown,
    callback?: (error: Error | null, result: PgResult) => void,
  ): unknown;
  ref?(): void;
  unref?(): void;
}

const resultsOf = (native: unknown): PgResult[] => (Array.isArray(native) ? native : [native]) as PgResult[];

function respond(native: unknown): Response {
  return {
    native,
    results: resultsOf(native).map(({ rows, rowCount, command }) => ({
      rows,
      rowCount: rowCount ?? 0,
      command,
    })),
  };
}

function query(
  client: PgClient,
  { sql, parameters }: Request,
  config: PgConfig | undefined,
): Promise<PgResult> {
  // A client's `binary` overrules a query's. It is read during this call.
  const overrules = client.binary && config?.binary === false;
  return new Promise((resolve, reject) => {
    if (overrules) client.binary = false;
    try {
      client.query(config ? { ...config, text: sql } : sql, parameters, (error, result) =>
        error ? reject(error) : resolve(result),
      );
    } finally {
      if (overrules) client.binary = true;
    }
  });
}

const sparesText = (client: PgClient, config: PgConfig | undefined): boolean =>
  config ? config.types === fixedParsers : !client.binary && leavesTextAlone(client);

interface Submittable {
  submit: unknown;
  callback?: (error: unknown) => void;
  emit(event: 'error', error: unknown): void;
}

/**
 * Cursors and COPY streams speak to the socket themselves. A statement that passes for a write goes ahead of
 * them, so that a test's transaction has begun, and has set its savepoints.
 */
function submitAfter(send: Send, client: PgClient, submittable: Submittable): Submittable {
  send({ sql: 'SELECT pg_backend_pid()' }).then(
    () => void client.query(submittable),
    (error) => (submittable.callback ? submittable.callback(error) : submittable.emit('error', error)),
  );
  return submittable;
}

export const postgresDriver: Driver = {
  async send(connection, request) {
    const client = connection as PgClient;
    const config: PgConfig | undefined = request.config;
    // A tracker may have added a column to a statement of the app's.
    if (!request.sql.includes(OWN_PREFIX) || sparesText(client, config))
      return respond(await query(client, request, config));
    const types = new SparingOwnColumns(config?.types ?? client);
    const native = await query(client, request, { ...config, types });
    for (const result of resultsOf(native)) types.finish(result);
    return respond(native);
  },

  unconverted: { types: fixedParsers, binary: false },

  versions: (db) => ({
    server: { name: 'PostgreSQL', version: serverVersion(db), oldest: '13' },
    client: { name: 'pg', version: driverVersion(db, 'pg'), oldest: '8.0.3' },
  }),

  methods: (send, connection) => ({
    query(...call: [Partial<Submittable>, ...unknown[]]): unknown {
      if (call[0].submit) return submitAfter(send, connection as PgClient, call[0] as Submittable);
      const [request, callback] = readCall('text', call);
      return answer(send(request), callback);
    },
  }),

  script: sendAsOneText,
  emptyResponse: (command) => respond({ command, rowCount: null, rows: [], fields: [] }),

  join: (responses) => respond(responses.flatMap(({ native }) => resultsOf(native))),

  holdProcess: (connection, hold) => (connection as PgClient)[hold ? 'ref' : 'unref']?.(),
};

/** Removes the last column of one statement's result, and returns its values. */
export function takeLastColumn(response: Response, statement: number): unknown[] {
  const result = resultsOf(response.native)[statement];
  const name = result?.fields.pop()?.name;
  if (!result || name === undefined) return [];
  const values = result.rows.map((row) => row[name]);
  if (result.fields.length === 0) result.rows.length = 0;
  for (const row of result.rows) delete row[name];
  return values;
}
