import { errorField } from '../../../errors';
import type { ResultRow } from '../../../sequelize/drivers/driver';
import { hasKeywords } from '../../../sql/statements';
import { columnList, type Table } from '../../catalogue';
import type { Session } from '../../session';
import { restoring, transact, type Restore } from '../../transact';
import type { Exact } from '../../values';
import type { Counters, Failure, Reading, Transactions, Writing } from '../dialect';
import { mysqlValues } from './values';

const FAILURES: Record<number, Failure> = {
  1205: 'lock',
  1213: 'rolled back',
  1020: 'conflict',
  1054: 'stale',
  1064: 'syntax',
  1142: 'privilege',
  1143: 'privilege',
};

const COMMITTING_VERBS = /^(TRUNCATE|LOCK|GRANT|REVOKE|OPTIMIZE|REPAIR|FLUSH|INSTALL|UNINSTALL|CHECK)$/;

/** The earlier values wait in user variables, which saves a round trip to read them. */
async function setVariables(session: Session, values: Record<string, number | string>): Promise<Restore> {
  const set = (assign: (name: string, value: number | string) => string): Promise<unknown> =>
    session.run(
      `SET ${Object.entries(values)
        .map(([name, value]) => assign(name, value))
        .join(', ')}`,
    );
  await set((name, value) => `@tidy_${name} = @@session.${name}, SESSION ${name} = ${value}`);
  return () => set((name) => `SESSION ${name} = @tidy_${name}, @tidy_${name} = NULL`);
}

/** InnoDB checks foreign keys row by row and cannot defer them, so a cycle gets past them only with checks off. */
const unchecked = async (session: Session, statements: string[]): Promise<void> =>
  restoring(await setVariables(session, { foreign_key_checks: 0 }), () => session.script(statements));

const counted = (tables: readonly Table[]): Table[] =>
  tables.filter(({ columns }) => columns.some(({ counter }) => counter));

/** MySQL 8 caches the counter that information_schema shows; the table's definition is always current. */
async function nextId(session: Session, table: Table): Promise<bigint> {
  const [row] = await session.rows<Record<string, string>>(`SHOW CREATE TABLE ${table.sql}`);
  return BigInt(/^\).*? AUTO_INCREMENT=(\d+)/m.exec(row?.['Create Table'] ?? '')?.[1] ?? 1);
}

/** Far more would overflow the server's stack. */
const JOINED_KEYS = 200;

/**
 * The rows with these keys, as what follows `FROM`. For an `IN` list the optimizer scans a small table, whatever the
 * hints, and so locks the rows of other workers. The empty first `SELECT` gives the list the key's types and collations.
 */
function byKey({ sql, key, hasPrimaryKey }: Table, condition: string, keys: Exact[][]): string {
  if (keys.length < 2 || keys.length > JOINED_KEYS) return `${sql} WHERE ${condition}`;
  const selects = keys.map(
    (values) =>
      `SELECT ${key.map((column, index) => mysqlValues.literal(column, values[index] ?? null)).join(', ')}`,
  );
  const list = [`SELECT ${columnList(key)} FROM ${sql} WHERE FALSE`, ...selects].join(' UNION ALL ');
  const matches = key.map((column) => `${sql}.${column.sql} = tidy_keys.${column.sql}`).join(' AND ');
  return `(${list}) AS tidy_keys STRAIGHT_JOIN ${sql}${hasPrimaryKey ? ' FORCE INDEX (PRIMARY)' : ''} ON ${matches}`;
}

export const mysqlStatements: Transactions & Reading & Writing & Counters = {
  begin: ['START TRANSACTION'],
  beginSnapshot: [
    'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ',
    'START TRANSACTION WITH CONSISTENT SNAPSHOT',
  ],
  survivesFailedCommit: false,
  abortsOnError: false,
  singleWriter: false,
  latestRows: ' LOCK IN SHARE MODE',

  commitsImplicitly(statement) {
    const [verb, object] = statement.tokens.map(({ keyword }) => keyword);
    if (statement.kind === 'ddl')
      return object !== 'TEMPORARY' && object !== 'PREPARE' && !hasKeywords(statement, 'REPLACE TEMPORARY');
    return (
      COMMITTING_VERBS.test(verb ?? '') ||
      (verb === 'ANALYZE' && object === 'TABLE') ||
      (verb === 'SET' && /\bautocommit\b/i.test(statement.sql))
    );
  },

  stillInTransaction: async (session, error) =>
    session.dialect.classify(error) !== 'rolled back' && (await session.value('SELECT 1')) !== undefined,
  classify: (error) => FAILURES[Number(errorField(error, 'errno'))],

  limitWaiting(session, milliseconds) {
    // The server counts in whole seconds. A few milliseconds spent so far should not cost one of them.
    const seconds = Math.max(1, Math.floor((milliseconds + 100) / 1000));
    return setVariables(session, { innodb_lock_wait_timeout: seconds, lock_wait_timeout: seconds });
  },

  // There are no cursors outside stored routines, but the drivers can stream.
  async *pages(session, select, size) {
    const stream = session.isVirtual
      ? undefined
      : session.dialect.driver.stream?.(session.connection, select);
    let page: ResultRow[] = [];
    for await (const row of stream ?? (await session.rows<ResultRow>(select))) {
      if (page.push(row) < size()) continue;
      yield page;
      page = [];
    }
    yield page;
  },
  inUtc: ({ sql }) => `coalesce(CONVERT_TZ(${sql}, @@session.time_zone, '+00:00'), ${sql})`,

  deleteRows: (table, condition, keys) => `DELETE ${table.sql} FROM ${byKey(table, condition, keys)}`,
  deleteCopies: (table, condition, count) => `DELETE FROM ${table.sql} WHERE ${condition} LIMIT ${count}`,
  lockRows: (session, table, condition, keys) =>
    session.rows(`SELECT count(*) FROM ${byKey(table, condition, keys)} FOR UPDATE`),

  async runSteps(session, steps, { catalogue, deadline }) {
    // A guard holds only with its rows locked, and a cycle needs the checks off.
    if (steps.some(({ cyclic, mustFindNothing }) => cyclic || mustFindNothing.length > 0))
      throw new Error('these steps need care');
    if ((await session.dialect.schemaVersion(session)) !== catalogue.version)
      throw new Error('the schema has changed');
    const deletes = steps.flatMap((step) => step.deletes);
    await restoring(await this.limitWaiting(session, deadline.remaining), () =>
      deletes.length === 1 ? session.script(deletes) : transact(session, () => session.script(deletes)),
    );
  },

  writeTogether: unchecked,
  emptyTables: (session, groups) =>
    unchecked(
      session,
      groups.flat().map(({ sql }) => `DELETE FROM ${sql}`),
    ),
  overriding: '',
  defaultValue: ({ counter }) => (counter ? 'NULL' : 'DEFAULT'),
  allowZeroIds: (session) =>
    setVariables(session, { sql_mode: "concat_ws(',', nullif(@@sql_mode, ''), 'NO_AUTO_VALUE_ON_ZERO')" }),
  returning: false,
  checksForeignKeysLate: false,
  counterStep: async (session) =>
    BigInt((await session.value<number>('SELECT @@auto_increment_increment')) ?? 1),

  countersCommit: true,
  async advanceCounters(session, tables, floor) {
    // An explicit id moves the counter by itself.
    for (const table of floor === undefined ? [] : counted(tables)) {
      if ((await nextId(session, table)) < (floor ?? 0))
        await session.run(`ALTER TABLE ${table.sql} AUTO_INCREMENT = ${floor}`);
    }
  },
  // The server raises a value that is too low to the one after the highest id.
  restartCounters: (session, tables) =>
    session.script(counted(tables).map(({ sql }) => `ALTER TABLE ${sql} AUTO_INCREMENT = 1`)),

  async clearIds(session, table, _column, highest) {
    const next = await nextId(session, table);
    return next > highest ? undefined : highest + 1n;
  },
};
