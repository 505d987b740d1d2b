import type { Call } from '../../../instance/pipeline';
import { type Column, identifyingColumns } from '../../../schema/table';
import type { Response, Result, Send } from '../../../sequelize/driver';
import { keyIn } from '../../../session/key-conditions';
import { selectExact } from '../../../session/select-exact';
import type { Session } from '../../../session/session';
import { transactWith } from '../../../session/transact';
import { type Expression, insertClauses } from '../../../sql/clauses';
import { groupBy } from '../../../support/collections';
import { assignsKey, type Effect, type Key, unknownKeys, type Write } from '../../shared/capture';
import { classifyError } from '../errors';
import { countsFoundRows, hasInsertTrigger } from './by-counts';
import type { InsertedValues } from './inserted-values';

/**
 * How the table may be read around a write:
 * - `own snapshot`: in a transaction of ours, and `app's snapshot`: in the app's. Other connections do not show.
 * - `unstable`: each read sees what others have committed since the last.
 * - `never`: a read would take locks, or start a snapshot that makes the write fail.
 */
export type Reads = 'own snapshot' | "app's snapshot" | 'unstable' | 'never';

export async function readsAllowed({ session, transactions }: Call): Promise<Reads> {
  const rows = await session.rows<{ Variable_name: string; Value: string }>(
    "SHOW SESSION VARIABLES WHERE Variable_name IN ('tx_isolation', 'transaction_isolation', 'innodb_snapshot_isolation', 'autocommit', 'in_transaction')",
  );
  const settings = Object.fromEntries(rows.map((row) => [row.Variable_name, row.Value]));
  const level =
    transactions.open.get(session.connection)?.isolation ??
    settings.transaction_isolation ??
    settings.tx_isolation ??
    '';
  const isRepeatable = /^REPEATABLE/i.test(level);
  const failsOnNewerRows = settings.innodb_snapshot_isolation === 'ON' && !session.isVirtual;
  const inTransaction =
    session.inTransaction ||
    session.isVirtual ||
    settings.autocommit === 'OFF' ||
    settings.in_transaction === '1';
  if (!inTransaction)
    return isRepeatable && !failsOnNewerRows && !transactions.holdingTableLocks.has(session.connection)
      ? 'own snapshot'
      : 'unstable';
  if (/^SERIALIZABLE/i.test(level) || (isRepeatable && failsOnNewerRows)) return 'never';
  return isRepeatable ? "app's snapshot" : 'unstable';
}

/** A condition, as narrow as the statement allows, for every row that it could create or give another key. */
async function reachOf(write: Write, values: InsertedValues, session: Session): Promise<string> {
  const { table, statement } = write;
  const { conflict } = insertClauses(statement);
  const { rows } = values;
  const matching = (columns: Column[], some: Expression[][] | undefined): string => {
    const known =
      some && !hasInsertTrigger(write)
        ? columns.filter((column) => some.every((row) => values.known(row, column) !== undefined))
        : [];
    if (!some || known.length === 0) return 'TRUE';
    return keyIn(
      session.dialect,
      known,
      some.map((row) => known.map((column) => values.known(row, column) ?? null)),
    );
  };

  const reach: string[] = [];
  if (conflict === 'replace' || (conflict === 'update' && assignsKey(statement, table))) {
    reach.push(
      ...(table.hasComplexUnique ? ['TRUE'] : table.uniques.map((columns) => matching(columns, rows))),
    );
  }
  const counter = table.key.find((column) => column.counter);
  const counted = counter ? rows?.filter((row) => values.isCounted(row, counter)) : [];
  if (counter && (counted ? counted.length > 0 : !values.names(counter))) {
    const highest = await session.value(
      `SELECT CAST(coalesce(max(${counter.sql}), 0) AS CHAR) FROM ${table.sql}`,
    );
    reach.push(`${counter.sql} > ${highest} AND ${matching(table.columns, counted)}`);
    if (counted?.length === rows?.length) return reach.join(' OR ');
  }
  const others = rows?.filter((row) => !counter || !values.isCounted(row, counter));
  return [...reach, matching(identifyingColumns(table), others)].join(' OR ');
}

/** A condition for the rows that an upsert may update, if the statement spells out enough to have one. */
function collisionsOf({ table }: Write, values: InsertedValues, { dialect }: Session): string | undefined {
  const { rows } = values;
  if (!rows || table.hasComplexUnique) return undefined;
  const conditions = table.uniques.map((columns) => {
    const keys = rows
      .filter((row) => !columns.some((column) => values.cannotCollide(row, column)))
      .map((row) => columns.map((column) => values.known(row, column)));
    if (!keys.every((key): key is string[] => !key.includes(undefined))) return undefined;
    return keys.length > 0 ? keyIn(dialect, columns, keys) : 'FALSE';
  });
  return conditions.includes(undefined) ? undefined : conditions.join(' OR ');
}

/** Removes one copy from `keys` for each in `others`. */
function without(keys: Key[], others: Key[]): Key[] {
  const copies = groupBy(others, (key) => JSON.stringify(key));
  return keys.filter((key) => copies.get(JSON.stringify(key))?.pop() === undefined);
}

async function countUpdates(session: Session): Promise<number> {
  const [row] = await session.rows<{ Value: string }>("SHOW SESSION STATUS LIKE 'Handler_update'");
  return Number(row?.Value);
}

interface Comparison {
  before: Key[];
  after: Key[];
  /** The server's count, in which an updated or replaced row counts twice. */
  rowCount: number;
  updates: number;
  /** The rows that the updated ones are among, if known. */
  updated: Key[] | undefined;
  isStable: boolean;
  countsUnchanged: boolean;
}

/**
 * Trusts the difference only where it agrees with the server's counts. Even in a snapshot, a newer row of someone
 * else's comes into view by being updated, and would pass for inserted.
 */
function explain(
  write: Write,
  { before, after, rowCount, updates, updated, isStable, countsUnchanged }: Comparison,
): Effect {
  const { statement, table } = write;
  const { conflict, rows } = insertClauses(statement);
  const [inserted, vanished] = [without(after, before), without(before, after)];
  if (conflict === 'replace') {
    const isProved = rows
      ? inserted.length - vanished.length <= 2 * rows.length - rowCount &&
        (isStable || rowCount === rows.length)
      : isStable;
    const count = rows
      ? rowCount - rows.length - vanished.length
      : (rowCount - inserted.length - vanished.length) >> 1;
    return isProved
      ? { statement, table, inserted, deleted: vanished, overwritten: { count, among: before } }
      : unknownKeys(write);
  }
  if (conflict !== 'update')
    return inserted.length === rowCount ? { statement, table, inserted } : unknownKeys(write);
  const [[from], [to]] = [vanished, inserted];
  if (from && to && rows?.length === 1 && vanished.length === 1 && rowCount === 2 && isStable)
    return { statement, table, moved: [[from, to]] };
  // An update trigger's writes are counted too, so this is the least that was inserted.
  const least = Math.max(0, rowCount - 2 * updates);
  const agrees = countsUnchanged ? isStable && inserted.length <= least : inserted.length === least;
  const count = Math.min(updates, (rowCount - inserted.length) >> 1);
  return agrees && !from
    ? { statement, table, inserted, overwritten: { count, among: updated } }
    : { ...unknownKeys(write), arrived: inserted };
}

/** Reads the keys within the statement's reach before and after it. */
export async function captureByComparing(
  write: Write,
  values: InsertedValues,
  { session, request }: Call,
  next: Send,
  reads: Reads,
): Promise<[Response, Effect]> {
  const isUpsert = insertClauses(write.statement).conflict === 'update';
  const compare = async (): Promise<[Response, Effect]> => {
    const collisions = isUpsert && !hasInsertTrigger(write) && collisionsOf(write, values, session);
    const source = `${write.table.sql} WHERE ${await reachOf(write, values, session)} OR ${collisions || 'FALSE'}`;
    const read = (): Promise<Key[]> => selectExact(session, identifyingColumns(write.table), source);
    const before = await read().catch((error: Error) =>
      classifyError(error) === 'privilege' ? undefined : Promise.reject(error),
    );
    if (!before) return [await next(request), unknownKeys(write)];
    const updatesBefore = isUpsert ? await countUpdates(session) : 0;
    const response = await next(request);
    const updates = isUpsert ? (await countUpdates(session)) - updatesBefore : 0;
    const { rowCount } = response.results[0] as Result;
    return [
      response,
      explain(write, {
        before,
        after: await read(),
        rowCount,
        updates,
        updated: collisions ? before : undefined,
        isStable: reads !== 'unstable',
        countsUnchanged: countsFoundRows(session.db),
      }),
    ];
  };
  return reads === 'own snapshot'
    ? transactWith(session, session.dialect.transactions.beginSnapshot, compare)
    : compare();
}
