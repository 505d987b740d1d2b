import { errorField } from '../../../errors';
import type { ResultRow } from '../../../sequelize/drivers/driver';
import type { Connection } from '../../../sequelize/internals';
import { OWN_PREFIX, type Column, type Table } from '../../catalogue';
import type { Session } from '../../session';
import type { Counters, Failure, Reading, Transactions, Writing } from '../dialect';
import { stampOf } from './catalogue';
import { text } from './values';

const FAILURES: Record<string, Failure> = {
  '55P03': 'lock',
  '40P01': 'conflict',
  '40001': 'conflict',
  '42703': 'stale',
  '42501': 'privilege',
};

/** Foreign keys are checked at the end of a statement, so within one statement any order will do. */
function asOneStatement(statements: string[]): string[] {
  if (statements.length === 1) return statements;
  return [`WITH ${statements.map((sql, index) => `step${index} AS (${sql})`).join(', ')} SELECT 1`];
}

/** Plain SQL has no RAISE, and a DO block would have to be compiled each time. */
const failIf = (condition: string): string => `SELECT 1 / (NOT (${condition}))::int`;

const countersOf = (tables: readonly Table[]): { table: Table; column: Column; sequence: string }[] =>
  tables.flatMap((table) =>
    table.columns.flatMap((column) => (column.counter ? [{ table, column, sequence: column.counter }] : [])),
  );

/** Makes `next` the next value, unless the sequence is past it or counts downwards. */
const raise = (sequence: string, next: string): string => `
  SELECT setval(seqrelid, least(wanted, seqmax)::int8, wanted > seqmax)
  FROM ${sequence}, pg_sequence, (SELECT ${next} AS wanted) goal
  WHERE seqrelid = ${text(sequence)}::regclass AND seqincrement > 0
    AND wanted > last_value::numeric + CASE WHEN is_called THEN seqincrement ELSE 0 END`;

const afterHighest = (table: Table, column: Column): string =>
  `(SELECT max(${column.sql})::numeric + 1 FROM ${table.sql})`;

/** Planning the check takes longer than running it, so each connection keeps the plan. */
const CHECK = `${OWN_PREFIX}_unchanged`;
const checkers = new WeakSet<Connection>();

/** Statements sent in one text form one transaction by themselves. */
const runSteps: Writing['runSteps'] = async (session, steps, { tables, deadline }) => {
  const { connection } = session;
  if (!checkers.has(connection)) {
    checkers.add(connection);
    await session
      .run(
        `PREPARE ${CHECK} (regclass[], oid[], int8) AS ${failIf(`$1::oid[] <> $2 OR ${stampOf('= ANY ($2)')} <> $3`)}`,
      )
      .catch(() => undefined);
  }
  const names = tables.map(({ sql }) => `"${sql.replace(/["\\]/g, '\\$&')}"`);
  const stamp = tables.reduce((sum, table) => sum + BigInt(table.stamp ?? 0), 0n);
  const guarded = steps.some((step) => step.mustFindNothing.length > 0);
  try {
    await session.script([
      // At this level, a cascade that meets a row too new for the guards to have seen fails instead.
      ...(guarded ? ['SET TRANSACTION ISOLATION LEVEL REPEATABLE READ'] : []),
      `SET LOCAL lock_timeout = ${deadline.remaining}`,
      'SET LOCAL synchronous_commit = off',
      `EXECUTE ${CHECK} (${text(`{${names.join(',')}}`)}, '{${tables.map(({ identity }) => identity).join(',')}}', ${stamp})`,
      ...steps.flatMap(({ mustFindNothing, deletes }) => [
        ...mustFindNothing.map((query) => failIf(`EXISTS (${query})`)),
        ...asOneStatement(deletes),
      ]),
    ]);
  } catch (error) {
    // The app, or a connection pooler, has dropped the plan.
    if (errorField(error, 'code') === '26000') checkers.delete(connection);
    throw error;
  }
};

async function emptyTables(session: Session, groups: Table[][]): Promise<void> {
  // TRUNCATE skips the check of each row, which is quadratic where a foreign key has no index. But it
  // refuses a table that one outside the statement refers to, even an empty one.
  const truncated = new Set<Table>();
  const deleted: Table[][] = [];
  for (const group of groups) {
    const children = group.flatMap((table) => table.referencedBy.map(({ child }) => child));
    if (children.every((child) => truncated.has(child) || group.includes(child)))
      group.forEach((table) => truncated.add(table));
    else deleted.push(group);
  }
  await session.script([
    ...(truncated.size > 0 ? [`TRUNCATE ${[...truncated].map(({ from }) => from).join(', ')}`] : []),
    ...deleted.flatMap((group) => asOneStatement(group.map(({ from }) => `DELETE FROM ${from}`))),
  ]);
}

export const postgresStatements: Transactions & Reading & Writing & Counters = {
  begin: ['BEGIN'],
  beginSnapshot: [
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL TIME ZONE 'UTC'; SET LOCAL DateStyle = ISO; " +
      'SET LOCAL IntervalStyle = iso_8601; SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = hex; SET LOCAL row_security = off',
  ],
  survivesFailedCommit: false,
  abortsOnError: true,
  singleWriter: false,
  latestRows: '',
  stillInTransaction: () => Promise.resolve(true),
  classify: (error) => FAILURES[String(errorField(error, 'code'))],

  async limitWaiting(session, milliseconds) {
    const scope = session.inTransaction ? 'LOCAL' : 'SESSION';
    const previous = await session.value('SHOW lock_timeout');
    await session.run(`SET ${scope} lock_timeout = ${milliseconds}`);
    return () => session.run(`SET ${scope} lock_timeout = ${text(previous ?? '0')}`);
  },

  async *pages(session, select, size) {
    await session.run(`DECLARE tidy_pages NO SCROLL CURSOR FOR ${select}`);
    for (;;) {
      const rows = await session.rows<ResultRow>(`FETCH ${size()} FROM tidy_pages`);
      if (rows.length === 0) break;
      yield rows;
    }
    await session.run('CLOSE tidy_pages');
  },

  deleteRows: (table, condition) => `DELETE FROM ${table.from} WHERE ${condition}`,
  deleteCopies: ({ from }, condition, count) =>
    `DELETE FROM ${from} WHERE (tableoid, ctid) IN (SELECT tableoid, ctid FROM ${from} WHERE ${condition} ORDER BY ctid DESC LIMIT ${count})`,
  lockRows: (session, table, condition) =>
    session.run(`SELECT count(*) FROM (SELECT FROM ${table.from} WHERE ${condition} FOR UPDATE) locked`),
  writeTogether: (session, statements) => session.script(asOneStatement(statements)),

  runSteps,
  emptyTables,
  dropTables: (tables) => `DROP TABLE ${tables.map(({ sql }) => sql).join(', ')}`,
  overriding: 'OVERRIDING SYSTEM VALUE ',
  defaultValue: () => 'DEFAULT',
  returning: true,
  checksForeignKeysLate: true,

  countersCommit: false,
  advanceCounters: (session, tables, floor) =>
    session.script(
      countersOf(tables).map(({ table, column, sequence }) =>
        raise(sequence, `greatest(${afterHighest(table, column)}, ${floor ?? 'NULL'})`),
      ),
    ),

  async restartCounters(session, tables) {
    // Tables that inherit from each other share a sequence, so start from nothing and let each raise it.
    const restarts = countersOf(tables).map(
      ({ sequence }) =>
        `SELECT setval(seqrelid, seqstart, false) FROM pg_sequence WHERE seqrelid = ${text(sequence)}::regclass AND seqincrement > 0`,
    );
    await session.script(restarts);
    await this.advanceCounters(session, tables);
  },

  async clearIds(session, _table, column, highest) {
    await session.run(raise(column.counter ?? '', `${highest + 1n}::numeric`));
    return undefined;
  },
};
