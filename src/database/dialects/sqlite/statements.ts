import { errorField, messageOf } from '../../../errors';
import { internals } from '../../../sequelize/internals';
import type { ResultRow } from '../../../sequelize/drivers/driver';
import { OWN_PREFIX, type Column, type Table } from '../../catalogue';
import type { Session } from '../../session';
import { restoring, type Restore } from '../../transact';
import type { Counters, Reading, Transactions, Writing } from '../dialect';
import { text } from './values';

/** RAISE works only in triggers, but the absolute value of the lowest integer overflows anywhere. */
const failIf = (condition: string): string => `SELECT abs(-9223372036854775807 - (${condition}))`;

async function setPragma(session: Session, name: string, value: number): Promise<Restore> {
  const previous = await session.value<number>(`PRAGMA ${name}`);
  await session.run(`PRAGMA ${name} = ${value}`);
  return () => session.run(`PRAGMA ${name} = ${previous}`);
}

const deferring = async (session: Session, statements: string[]): Promise<void> =>
  restoring(await setPragma(session, 'defer_foreign_keys', 1), async () => {
    // One by one: a script would hide all but its first statement from the trackers.
    for (const sql of statements) await session.run(sql);
  });

/** Only `AUTOINCREMENT` tables have a counter. The others always go on from their highest id. */
async function setCounters(
  session: Session,
  tables: readonly Table[],
  value: (highest: string) => string,
): Promise<void> {
  const rows = await session.rows<{ name: string }>(
    "SELECT name FROM sqlite_master WHERE type = 'table' AND sql LIKE '%AUTOINCREMENT%'",
  );
  const counted = tables.filter(
    (table) => table.key[0]?.counter && rows.some(({ name }) => name === table.name),
  );
  if (counted.length === 0 || !(await hasSequenceTable(session))) return;
  await session.script(
    counted.flatMap(({ name, sql, key }) => [
      `INSERT INTO sqlite_sequence SELECT ${text(name)}, 0 WHERE ${text(name)} NOT IN (SELECT name FROM sqlite_sequence)`,
      `UPDATE sqlite_sequence SET seq = ${value(`(SELECT coalesce(max(${key[0]?.sql}), 0) FROM ${sql})`)} WHERE name = ${text(name)}`,
    ]),
  );
}

const hasSequenceTable = async (session: Session): Promise<boolean> =>
  (await session.value("SELECT name FROM sqlite_master WHERE name = 'sqlite_sequence'")) !== undefined;

function parse(column: Column, value: unknown): unknown {
  if (column.kind === 'boolean' && typeof value === 'number') return value !== 0;
  if (typeof value !== 'string') return value;
  if (column.kind === 'timestamp') return new Date(/([+-]\d\d:\d\d|Z)$/.test(value) ? value : `${value}Z`);
  try {
    return column.kind === 'json' ? JSON.parse(value) : value;
  } catch {
    return value;
  }
}

export const sqliteStatements: Transactions & Reading & Writing & Counters = {
  begin: ['BEGIN IMMEDIATE'],
  beginSnapshot: ['BEGIN'],
  survivesFailedCommit: true,
  abortsOnError: false,
  singleWriter: true,
  hasOneConnection: (db) =>
    (internals(db).options.storage ?? internals(db).options.host ?? ':memory:') === ':memory:',
  latestRows: '',

  // `OR ROLLBACK` and `RAISE(ROLLBACK)` end a transaction, and the error does not say so.
  stillInTransaction: (session) =>
    session.run('BEGIN').then(
      () => session.run('ROLLBACK').then(() => false),
      () => true,
    ),

  classify(error) {
    const code = errorField(error, 'code');
    if (code === 'SQLITE_BUSY' || code === 'SQLITE_LOCKED') return 'lock';
    if (messageOf(error).includes('no transaction is active')) return 'rolled back';
    return messageOf(error).includes('no such column') ? 'stale' : undefined;
  },

  limitWaiting: (session, milliseconds) => setPragma(session, 'busy_timeout', milliseconds),

  // The driver has no cursor that can be paused, so the sorted rows wait in a temporary table, on disk.
  async *pages(session, select, size) {
    await session.run(`CREATE TEMP TABLE ${OWN_PREFIX}_pages AS ${select}`);
    for (let read = 0; ;) {
      const rows = await session.rows<ResultRow>(
        `SELECT * FROM temp.${OWN_PREFIX}_pages WHERE rowid > ${read} ORDER BY rowid LIMIT ${size()}`,
      );
      if (rows.length === 0) break;
      read += rows.length;
      yield rows;
    }
    await session.run(`DROP TABLE temp.${OWN_PREFIX}_pages`);
  },

  deleteRows: (table, condition) => `DELETE FROM ${table.sql} WHERE ${condition}`,
  deleteCopies: ({ sql, rowid }, condition, count) =>
    `DELETE FROM ${sql} WHERE ${rowid} IN (SELECT ${rowid} FROM ${sql} WHERE ${condition} ORDER BY ${rowid} DESC LIMIT ${count})`,
  lockRows: () => Promise.resolve(),
  writeTogether: deferring,

  async runSteps(session, steps, { catalogue, deadline }) {
    const restoreTimeout = `PRAGMA busy_timeout = ${await session.value<number>('PRAGMA busy_timeout')}`;
    try {
      await session.script([
        `PRAGMA busy_timeout = ${deadline.remaining}`,
        'BEGIN IMMEDIATE',
        failIf(`(SELECT schema_version FROM pragma_schema_version) <> ${catalogue.version}`),
        // The end of the transaction turns this off again.
        ...(steps.some(({ cyclic }) => cyclic) ? ['PRAGMA defer_foreign_keys = 1'] : []),
        ...steps.flatMap(({ mustFindNothing, deletes }) => [
          ...mustFindNothing.map((query) => failIf(`EXISTS (${query})`)),
          ...deletes,
        ]),
        'COMMIT',
        restoreTimeout,
      ]);
    } catch (error) {
      await session.script([restoreTimeout, 'ROLLBACK']).catch(() => undefined);
      throw error;
    }
  },

  emptyTables: (session, groups) =>
    deferring(
      session,
      groups.flat().map(({ sql }) => `DELETE FROM ${sql}`),
    ),
  withoutForeignKeys: (session) => setPragma(session, 'foreign_keys', 0),
  overriding: '',
  // There is no DEFAULT keyword in VALUES. A bare word, as in `DEFAULT draft`, is text.
  defaultValue({ defaultSql = 'NULL', counter }) {
    if (counter) return 'NULL';
    const isBareText =
      /^[a-z_]\w*$/i.test(defaultSql) &&
      !/^(null|true|false|current_(date|time|timestamp))$/i.test(defaultSql);
    return isBareText ? text(defaultSql) : `(${defaultSql})`;
  },
  returning: true,
  checksForeignKeysLate: true,

  parseRow(table, row) {
    for (const column of table.columns)
      if (column.name in row) row[column.name] = parse(column, row[column.name]);
  },

  countersCommit: false,
  async advanceCounters(session, tables, floor) {
    if (floor !== undefined) await setCounters(session, tables, () => `max(seq, ${floor - 1})`);
  },
  restartCounters: (session, tables) => setCounters(session, tables, (highest) => highest),

  async clearIds(session, table, column, highest) {
    const counter = (await hasSequenceTable(session))
      ? `(SELECT seq FROM sqlite_sequence WHERE name = ${text(table.name)})`
      : '0';
    const sql = `SELECT CAST(max(coalesce(max(${column.sql}), 0), coalesce(${counter}, 0), ${highest}) AS TEXT) FROM ${table.sql}`;
    return BigInt((await session.value(sql)) ?? 0) + 1n;
  },
};
