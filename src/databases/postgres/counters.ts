import type { Counters } from '../../contracts/counters';
import type { SqlRunner } from '../../contracts/sql-runner';
import { TidyError } from '../../errors';
import type { Column, Table } from '../../schema/table';
import { unique } from '../../support/collections';
import { listTables } from '../../support/list-names';
import { text } from './values';

/** Without the right to set a sequence, at most this many values are drawn to move it. */
const MOST_DRAWN = 1_000_000;

interface Counter {
  table: Table;
  column: Column;
  sequence: string;
}

/** Which of `SELECT`, `UPDATE` and `USAGE` the role has on a column's sequence. A grant brings a new catalogue. */
const rights = new WeakMap<Column, string[]>();

const may = ({ column }: Counter, right: string): boolean => rights.get(column)?.includes(right) === true;
const maySet = (counter: Counter): boolean => may(counter, 'SELECT') && may(counter, 'UPDATE');

async function withRights(session: SqlRunner, counters: Counter[]): Promise<Counter[]> {
  const unknown = counters.filter(({ column }) => !rights.has(column));
  if (unknown.length === 0) return counters;
  const rows = await session.rows<{ held: string }>(`
    SELECT concat_ws(',', ${['SELECT', 'UPDATE', 'USAGE'].map((right) => `CASE WHEN has_sequence_privilege(name, '${right}') THEN '${right}' END`).join(', ')}) AS held
    FROM unnest(ARRAY[${unknown.map(({ sequence }) => text(sequence)).join(', ')}]) WITH ORDINALITY AS sequences (name, position) ORDER BY position`);
  unknown.forEach(({ column }, index) => rights.set(column, rows[index]?.held.split(',') ?? []));
  return counters;
}

const countersOf = (session: SqlRunner, tables: readonly Table[]): Promise<Counter[]> =>
  withRights(
    session,
    tables.flatMap((table) =>
      table.columns.flatMap((column) =>
        column.counter ? [{ table, column, sequence: column.counter }] : [],
      ),
    ),
  );

/** Makes `next` the next value, unless the sequence is past it or counts downwards. */
function raise(counter: Counter, next: string): string {
  const { sequence } = counter;
  const set = 'setval(seqrelid, least(wanted, seqmax)::int8, wanted > seqmax)';
  const rising = `seqrelid = ${text(sequence)}::regclass AND seqincrement > 0`;
  if (maySet(counter) || !may(counter, 'USAGE')) {
    return `
      SELECT ${set} FROM ${sequence}, pg_sequence, (SELECT ${next} AS wanted) goal
      WHERE ${rising} AND wanted > last_value::numeric + CASE WHEN is_called THEN seqincrement ELSE 0 END`;
  }
  // USAGE is enough to draw values until it is there.
  return `
    SELECT CASE WHEN steps > ${MOST_DRAWN} THEN ${set} ELSE (SELECT max(nextval(${text(sequence)})) FROM generate_series(1, steps)) END
    FROM pg_sequence, (SELECT ${next} AS wanted) goal,
      LATERAL (SELECT ceil((wanted - coalesce(pg_sequence_last_value(${text(sequence)})::numeric + seqincrement, seqstart)) / seqincrement) AS steps) gap
    WHERE ${rising} AND steps > 0`;
}

const raisePastRows = (counter: Counter, floor?: number): string =>
  raise(
    counter,
    `greatest((SELECT max(${counter.column.sql})::numeric + 1 FROM ${counter.table.sql}), ${floor ?? 'NULL'})`,
  );

/** After rows have come back. Only a role that may set a counter can have set it back, so the others need nothing. */
export async function catchUpCounters(session: SqlRunner, tables: readonly Table[]): Promise<void> {
  await session.script(
    (await countersOf(session, tables)).filter(maySet).map((counter) => raisePastRows(counter)),
  );
}

function refuseRestart(counters: Counter[], reason: string): void {
  if (counters.length === 0) return;
  throw new TidyError(
    'MISSING_PRIVILEGE',
    `${reason} ${listTables(unique(counters.map(({ table }) => table)))}, so no ids were restarted. Connect as the owner, or do without restartIds.`,
  );
}

async function restartableCounters(session: SqlRunner, tables: readonly Table[]): Promise<Counter[]> {
  const counters = await countersOf(session, tables);
  refuseRestart(
    counters.filter(({ table }) => table.hidesRows),
    'Row security may hide the highest id of',
  );
  refuseRestart(
    counters.filter((counter) => !may(counter, 'UPDATE')),
    'This role has no UPDATE privilege on the sequence of',
  );
  return counters;
}

export const postgresCounters: Counters = {
  checkRightToRestart: restartableCounters,

  // The lock that nextval takes belongs to the whole transaction, and so outlasts a rollback to a savepoint.
  async drawnFrom(session) {
    const rows = await session.rows<{ name: string }>(`
      SELECT DISTINCT format('%I.%I', nspname, relname) AS name
      FROM pg_locks JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = relnamespace
      WHERE pid = pg_backend_pid() AND mode = 'RowExclusiveLock' AND relkind = 'S'`);
    return rows.map(({ name }) => name);
  },

  async advance(session, tables, floor) {
    await session.script((await countersOf(session, tables)).map((counter) => raisePastRows(counter, floor)));
  },

  async restart(session, tables) {
    const counters = await restartableCounters(session, tables);
    // Tables that inherit from each other share a sequence, so start from nothing and let each raise it.
    await session.script([
      ...counters.map(
        ({ sequence }) =>
          `SELECT setval(seqrelid, seqstart, false) FROM pg_sequence WHERE seqrelid = ${text(sequence)}::regclass AND seqincrement > 0`,
      ),
      ...counters.map((counter) => raisePastRows(counter)),
    ]);
  },

  async draw(session, _table, { counter = '' }, count) {
    const rows = await session.rows<{ id: string }>(
      `SELECT nextval(${text(counter)})::text AS id FROM generate_series(1, ${count})`,
    );
    return rows.map(({ id }) => BigInt(id));
  },

  async reserve(session, table, column, highest) {
    const counters = await withRights(session, [{ table, column, sequence: column.counter ?? '' }]);
    await session.script(counters.map((counter) => raise(counter, `${highest + 1n}::numeric`)));
    return undefined;
  },
};
