import { randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { Sequelize } from 'sequelize';
import { afterAll, describe, expect, inject, onTestFinished } from 'vitest';

const servers = inject('servers');

const TARGETS = [
  { name: 'sqlite in memory', family: 'sqlite', dialect: 'sqlite', memory: true },
  { name: 'sqlite file', family: 'sqlite', dialect: 'sqlite' },
  { name: 'postgres', family: 'postgres', dialect: 'postgres' },
  { name: 'postgres as plain owner', family: 'postgres', dialect: 'postgres', owner: true },
  { name: 'mysql', family: 'mysql', dialect: 'mysql' },
  { name: 'mariadb', family: 'mysql', dialect: 'mariadb' },
].filter(
  ({ family, name }) =>
    (family !== 'mysql' || servers.mysql) && new RegExp(process.env.ONLY_DATABASE ?? '').test(name),
);

/** `npm test` takes the `first` target of each database, and `npm run test:matrix` the `others`. */
function shareOf(targets) {
  const preferred = [...targets.filter(onePerFamily), ...targets];
  const isFirst = (target) => preferred.find(({ family }) => family === target.family) === target;
  const { TARGET_SHARE: share } = process.env;
  return share ? targets.filter((target) => isFirst(target) === (share === 'first')) : targets;
}

/** Defines the same tests for each database that `wanted` picks. */
export function onEachDatabase(define, wanted = (target) => Boolean(target)) {
  const targets = shareOf(TARGETS.filter(wanted));
  for (const target of targets) describe(target.name, () => define(target));
  if (targets.length === 0) describe.skip('no database for these tests', () => {});
}

export const isPostgres = ({ family }) => family === 'postgres';
export const isSqlite = ({ family }) => family === 'sqlite';
export const isMysql = ({ family }) => family === 'mysql';
/** The server is MariaDB, whichever driver speaks to it. */
export const isMariadb = (target) => isMysql(target) && servers.isMariadb;
export const notMysql = ({ family }) => family !== 'mysql';
/** SQLite before 3.35, as in `test:versions`, has neither RETURNING nor DROP COLUMN. */
export const isOldSqlite = (target) =>
  isSqlite(target) && createRequire(import.meta.url)('sqlite3').VERSION_NUMBER < 3_035_000;
/** Sequelize 6.25.2, as in `test:versions`, has no `afterPoolAcquire`. */
export const hasPoolHooks = 'afterPoolAcquire' in Sequelize.prototype;
/** One target for each database, for tests that the driver, the storage and the role make no difference to. */
export const onePerFamily = ({ name }) => ['sqlite file', 'postgres as plain owner', 'mysql'].includes(name);

/** A folder that is removed after the test, holding these files. */
export function folderWith(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'tidy-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

const admins = {};
export const admin = (family) => (admins[family] ??= new Sequelize(servers[family], { logging: false }));
afterAll(() =>
  Promise.all(Object.keys(admins).map((family) => admins[family].close().then(() => delete admins[family]))),
);

async function createDatabase(target, prefix) {
  const name = `${prefix}_${randomBytes(5).toString('hex')}`;
  if (target.memory) return { url: 'sqlite::memory:', drop: async () => {} };
  if (isSqlite(target))
    return { url: `sqlite:${join(folderWith(), `${name}.sqlite`)}`, drop: async () => {} };
  const server = admin(target.family);
  const url = new URL(servers[target.family].replace(/^\w+/, target.dialect));
  url.pathname = `/${name}`;
  if (target.owner) {
    await server.query(`CREATE ROLE ${name} LOGIN PASSWORD 'owner-secret'`);
    Object.assign(url, { username: name, password: 'owner-secret' });
  }
  await server.query(`CREATE DATABASE ${name}${target.owner ? ` OWNER ${name}` : ''}`);
  const drop = async () => {
    await dropDatabase(target, server, name);
    if (target.owner) await server.query(`DROP ROLE ${name}`);
  };
  return { url: url.href, drop, name };
}

/** When trigger DDL races with any other, MariaDB may leave a backup file, and then cannot remove the folder (1010). */
export const dropDatabase = (target, server, name) =>
  server.query(`DROP DATABASE ${name}${isPostgres(target) ? ' WITH (FORCE)' : ''}`).catch((error) => {
    if (error.parent?.errno !== 1010) throw error;
  });

const TYPES = {
  postgres: { ID: 'serial PRIMARY KEY', BYTES: 'bytea', MOMENT: 'timestamptz', JSON: 'jsonb' },
  sqlite: { ID: 'INTEGER PRIMARY KEY', BYTES: 'BLOB', MOMENT: 'DATETIME', JSON: 'JSON' },
  mysql: {
    ID: 'int AUTO_INCREMENT PRIMARY KEY',
    BYTES: 'varbinary(255)',
    MOMENT: 'datetime(6)',
    JSON: 'json',
  },
};

/** Straight to the driver, where no tracker looks. */
async function queryDriver(db, sql) {
  const connection = await db.connectionManager.getConnection({});
  try {
    if (db.getDialect() === 'sqlite') return await promisify(connection.all.bind(connection))(sql);
    if (db.getDialect() === 'mysql') return await promisify(connection.query.bind(connection))(sql);
    const result = await connection.query(sql);
    return result.rows ?? result;
  } finally {
    db.connectionManager.releaseConnection(connection);
  }
}

const ROWS_AS_TEXT = {
  async postgres(query) {
    const tables = await query(
      `SELECT oid::regclass::text AS name FROM pg_class WHERE relkind = 'r' AND oid >= 16384 AND relpersistence <> 't'`,
    );
    return tables.map(({ name }) => [name, `SELECT whole::text AS "row" FROM ONLY ${name} whole`]);
  },
  async sqlite(query) {
    const tables =
      await query(`SELECT m.name, group_concat('quote("' || replace(c.name, '"', '""') || '") || hex("' || replace(c.name, '"', '""') || '")', ' || '','' || ') AS list
      FROM sqlite_master m, pragma_table_xinfo(m.name) c WHERE m.type = 'table' AND m.name NOT LIKE 'sqlite_%' GROUP BY m.name`);
    return tables.map(({ name, list }) => [
      name,
      `SELECT ${list} AS "row" FROM "${name.replaceAll('"', '""')}"`,
    ]);
  },
  async mysql(query) {
    const tables =
      await query(`SELECT TABLE_NAME AS name, GROUP_CONCAT(CONCAT('QUOTE(', IF(DATA_TYPE REGEXP 'blob|binary|bit|point' OR CHARACTER_SET_NAME = 'utf16', 'HEX', ''), '(\`', REPLACE(COLUMN_NAME, '\`', '\`\`'), '\`', IF(DATA_TYPE = 'float', '+0e0', ''), '))') ORDER BY ORDINAL_POSITION) AS list
      FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() GROUP BY 1`);
    return tables.map(({ name, list }) => [
      name,
      `SELECT CAST(CONCAT_WS(',', ${list}) AS CHAR) AS \`row\` FROM \`${name.replaceAll('`', '``')}\``,
    ]);
  },
};

/** A new, empty database, which is dropped after the test. */
export async function openDatabase(target, { prefix = 'tidy_test', ...options } = {}) {
  const { url, drop, name } = await createDatabase(target, prefix);
  const instances = [];
  const connect = (more = {}) => {
    const instance = new Sequelize(
      ...(target.memory
        ? [{ dialect: 'sqlite', logging: false, ...more }]
        : [url, { logging: false, ...more }]),
    );
    instances.push(instance);
    return instance;
  };
  const db = connect(options);
  const outside = target.memory ? db : connect({ pool: { max: 1 } });
  const trackers = [];
  onTestFinished(async () => {
    // A SQLite instance that the test has closed cannot be closed again.
    for (const tracker of trackers) await tracker.stop().catch(() => {});
    await Promise.allSettled(instances.map((instance) => instance.close()));
    await drop();
  });

  /** One spelling for all databases: names in double quotes, and `$ID`, `$BYTES`, `$MOMENT` and `$JSON` for types. */
  const portable = (text) => {
    const typed = text.replace(/\$(ID|BYTES|MOMENT|JSON)\b/g, (_, type) => TYPES[target.family][type]);
    return isMysql(target) ? typed.replace(/'[^']*'|"/g, (match) => (match === '"' ? '`' : match)) : typed;
  };
  const query = (text) => queryDriver(outside, text);
  const snapshot = async () => {
    const tables = {};
    for (const [table, select] of await ROWS_AS_TEXT[target.family](query)) {
      if (!table.includes('sequelize_tidy'))
        tables[table] = (await query(select)).map(({ row }) => row).sort();
    }
    return tables;
  };

  return {
    db,
    url,
    name,
    connect,
    portable,
    snapshot,
    /** Runs statements as someone else would, unseen by `db`. Returns the rows of the last. */
    async sql(...statements) {
      let rows;
      for (const statement of statements) rows = await query(portable(statement));
      return Array.isArray(rows) ? rows.map((row) => ({ ...row })) : rows;
    },
    /** Runs a raw statement as the app would. */
    raw: (statement, queryOptions) => db.query(portable(statement), queryOptions),
    /** Stops the tracker after the test, if the test has not. */
    stopLater(tracker) {
      trackers.unshift(tracker);
      return tracker;
    },
    /** Returns a check that every table again holds what it holds now. */
    async remember() {
      const before = await snapshot();
      return async () => expect(await snapshot()).toEqual(before);
    },
  };
}

/** The error that a promise rejects with. */
export const failureOf = (promise) =>
  promise.then(
    () => expect.unreachable('it should have failed'),
    (error) => error,
  );

/** Collects this package's warnings until the test ends. */
export function collectWarnings() {
  const warnings = [];
  const { emitWarning } = process;
  process.emitWarning = (message, options) =>
    options?.type === 'TidyWarning' ? warnings.push(message) : emitWarning(message, options);
  onTestFinished(() => void (process.emitWarning = emitWarning));
  return warnings;
}
