import type { Call } from '../../instance/pipeline';
import { identifyingColumns, OWN_PREFIX } from '../../schema/table';
import type { Response, Send } from '../../sequelize/driver';
import { readTuple, tupleList } from '../../session/select-exact';
import { restoring } from '../../session/transact';
import { insertClauses } from '../../sql/clauses';
import { hasKeywords } from '../../sql/statements';
import { chunk } from '../../support/collections';
import { type Capture, type Effect, type Key, splice, type Write } from '../shared/capture';
import { respond } from './driver';
import { lastRowid } from './inserting';
import type { SqliteOutcome } from './outcome';
import { isMissingTable } from './errors';
import { exactOf } from './values';
import { sqliteHasReturning } from './versions';

type Strategy = (write: Write, call: Call, next: Send, emit: (effect: Effect) => void) => Promise<Response>;

/** One row into a table whose key is the rowid: the driver reports it anyway. */
const byLastId: Strategy = async ({ statement, table }, { request, session }, next, emit) => {
  const response = await next(request);
  const { rowCount, insertId } = response.results[0] ?? {};
  if (rowCount === 1) emit({ statement, table, inserted: [[await lastRowid(session, insertId)]] });
  return response;
};

const byReturning: Strategy = async ({ statement, table }, { request, session }, next, emit) => {
  const isInsert = statement.kind === 'insert';
  const columns = identifyingColumns(table);
  const expressions = [
    ...columns.map(({ sql }) => exactOf(sql)),
    (isInsert && table.rowid) || 'last_insert_rowid()',
  ];
  // Another tracker may have added columns before us, and so made the text longer.
  const prefix = `${OWN_PREFIX}_${request.sql.length}_`;
  const returning = hasKeywords(statement, 'RETURNING');
  const sql = splice(
    request.sql,
    statement.tokens.at(-1)?.end,
    `${returning ? ',' : ' RETURNING'} ${tupleList(expressions, prefix)}`,
  );
  const { statement: counts, rows = [] } = (await next({ ...request, sql, method: 'all' }))
    .native as SqliteOutcome;
  const keys = rows.map((row) => readTuple(row, columns.length, prefix));
  if (statement.kind === 'update')
    emit({ statement, table, overwritten: { count: keys.length, among: keys } });
  else emit({ statement, table, [isInsert ? 'inserted' : 'deleted']: keys });

  if (request.method === 'run') {
    // Only `run` reports counts, and only `all` returns rows.
    counts.lastID = Number(
      rows.at(-1)?.[prefix + columns.length] ??
        (isInsert ? await session.value('SELECT last_insert_rowid()') : 0),
    );
    counts.changes = rows.length;
    return respond(counts, undefined);
  }
  for (const row of rows) expressions.forEach((_, index) => delete row[prefix + index]);
  return respond(counts, returning ? rows : []);
};

let watches = 0;

/** A function takes at most 127 arguments in older versions, and a table with no key is known by all its columns. */
const MOST_ARGUMENTS = 100;

const jsonArray = (items: string[]): string => `json_array(${items.join(', ')})`;
const writeKey = (values: string[]): string => jsonArray(chunk(values, MOST_ARGUMENTS).map(jsonArray));
const readKey = (json: string): Key => (JSON.parse(json) as Key[]).flat();

function triggersFor({ statement, table }: Write, seen: string): Record<string, string> {
  const columns = identifyingColumns(table);
  const key = (row: string): string => writeKey(columns.map(({ sql }) => exactOf(`${row}.${sql}`)));
  const log = (event: string, from: string, to: string): string =>
    `BEGIN INSERT INTO ${seen} VALUES ('${event}', ${from}, ${to}); END`;
  const taken = table.key.map(({ sql }) => `${sql} = NEW.${sql}`).join(' AND ') || 'false';
  // REPLACE deletes the rows in its way without firing a trigger, so they are listed before it.
  const collides = table.uniques.map((unique) =>
    unique.map(({ sql }) => `other.${sql} = NEW.${sql}`).join(' AND '),
  );
  const logCollisions = `BEGIN INSERT INTO ${seen} SELECT 'replace', ${key('other')}, NULL FROM ${table.sql} AS other WHERE ${[...collides, taken].join(' OR ')}; END`;
  return {
    ...(hasKeywords(statement, 'REPLACE') && {
      replace: `BEFORE ${statement.kind} ON main.${table.sql} ${logCollisions}`,
    }),
    taken: `BEFORE INSERT ON main.${table.sql} WHEN EXISTS (SELECT 1 FROM ${table.sql} WHERE ${taken}) ${log('taken', 'NULL', key('NEW'))}`,
    insert: `AFTER INSERT ON main.${table.sql} ${log('insert', 'NULL', key('NEW'))}`,
    update: `AFTER UPDATE ON main.${table.sql} ${log('update', key('OLD'), key('NEW'))}`,
    delete: `AFTER DELETE ON main.${table.sql} ${log('delete', key('OLD'), 'NULL')}`,
  };
}

/** Temporary triggers, there for just this statement, tell an upsert's inserts from its updates, and old keys from new. */
const byTriggers: Strategy = async (write, { request, session }, next, emit) => {
  const { statement, table } = write;
  const seen = `${OWN_PREFIX}_seen_${++watches}`;
  const triggers = Object.entries(triggersFor(write, seen)).filter(
    ([event]) => statement.kind === 'insert' || event === 'replace' || event === statement.kind,
  );
  const collect = async (): Promise<void> => {
    // `OR ROLLBACK` may have taken the table away, with the rows that it listed.
    const events = await session
      .rows<Record<'event' | 'old' | 'new', string>>(`SELECT * FROM temp.${seen} ORDER BY rowid`)
      .catch((error: Error) => (isMissingTable(error) ? [] : Promise.reject(error)));
    await session.script([
      ...triggers.map(([event]) => `DROP TRIGGER IF EXISTS temp.${seen}_${event}`),
      `DROP TABLE IF EXISTS temp.${seen}`,
    ]);
    const effect = {
      statement,
      table,
      inserted: [] as Key[],
      deleted: [] as Key[],
      moved: [] as [Key, Key][],
    };
    const [overwritten, displaced] = [new Set<string>(), new Set<string>()];
    let taken: string | undefined;
    events.forEach(({ event, old, new: now }) => {
      // REPLACE puts a row where one stood, which is an update in all but name.
      const replaced = event === 'insert' && taken === now;
      if (event !== 'replace') taken = event === 'taken' ? now : undefined;
      if (event === 'replace') displaced.add(old);
      if (event === 'update' || replaced) overwritten.add(now);
      if (event === 'update') displaced.delete(old);
      if (event === 'insert' && !replaced) effect.inserted.push(readKey(now));
      if (event === 'delete') effect.deleted.push(readKey(old));
      if (event === 'update' && old !== now) effect.moved.push([readKey(old), readKey(now)]);
    });
    const among = [...overwritten].map(readKey);
    effect.deleted.push(...[...displaced].filter((key) => !overwritten.has(key)).map(readKey));
    emit({
      ...effect,
      overwritten: { count: among.length, among },
      displaced: table.mayReplace === true || hasKeywords(statement, 'REPLACE'),
    });
  };
  // Collected after a failure too: `OR FAIL` keeps the rows that came before the bad one.
  return restoring(collect, async () => {
    await session.script([
      `CREATE TEMP TABLE ${seen} (event, old, new)`,
      ...triggers.map(([event, definition]) => `CREATE TEMP TRIGGER ${seen}_${event} ${definition}`),
    ]);
    return next(request);
  });
};

function strategyFor({ statement, table, created }: Write, { request, session }: Call): Strategy {
  if (table.mayReplace || table.mayFailPartly) return byTriggers;
  const isPlain = statement.tokens[1]?.keyword !== 'OR' && !hasKeywords(statement, 'LIMIT');
  const canReturn = sqliteHasReturning(session.db);
  if (isPlain && canReturn && (created ?? statement.kind === 'delete')) return byReturning;
  if (statement.kind !== 'insert' || table.key.length === 0) return byTriggers;
  const { conflict, rows } = insertClauses(statement);
  if (conflict !== 'fail' || statement.tokens[1]?.keyword === 'OR') return byTriggers;
  const isOneCountedRow = rows?.length === 1 && rows[0] === statement.tokens.at(-1) && table.key[0]?.counter;
  if (isOneCountedRow && request.method === 'run') return byLastId;
  return canReturn ? byReturning : byTriggers;
}

export const captureOnSqlite: Capture = ([write], call, next, emit) =>
  write ? strategyFor(write, call)(write, call, next, emit) : next(call.request);
