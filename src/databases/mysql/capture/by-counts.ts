import type { Sequelize } from 'sequelize';
import type { Call } from '../../../instance/pipeline';
import { type Column, sameColumns } from '../../../schema/table';
import type { Response, Result } from '../../../sequelize/driver';
import { internals } from '../../../sequelize/internals';
import type { Session } from '../../../session/session';
import { assignments, insertClauses } from '../../../sql/clauses';
import { assignsKey, type Effect, type Key, unknownKeys, type Write } from '../../shared/capture';
import { generatedIds } from '../inserting';
import type { InsertedValues } from './inserted-values';

export const hasInsertTrigger = ({ table }: Write): boolean =>
  table.triggers.some(({ events }) => events.includes('insert'));

/** With this flag, a row that an upsert leaves as it is counts as 1, just as an inserted one. Sequelize turns it off. */
export function countsFoundRows(db: Sequelize): boolean {
  const { flags, foundRows } = (internals(db).options.dialectOptions ?? {}) as {
    flags?: string | string[];
    foundRows?: boolean;
  };
  return foundRows === true || (flags !== undefined && !String(flags).includes('-FOUND_ROWS'));
}

/** How to get the keys of all the statement's rows from its result, if they are all written out or all counted. */
function keysFromResult(
  write: Write,
  values: InsertedValues,
  session: Session,
): ((result: Result) => Promise<Key[]> | Key[]) | undefined {
  const { key } = write.table;
  const { rows } = values;
  const [counter] = key;
  if (!rows || !counter || hasInsertTrigger(write)) return undefined;
  if (key.length === 1 && counter.counter && rows.every((row) => values.isCounted(row, counter))) {
    // InnoDB numbers a statement without gaps when it knows how many rows it has, which a subquery rules out.
    if (rows.length > 1 && /\(\s*SELECT\b/i.test(write.statement.sql)) return undefined;
    return async (result) => (await generatedIds(session, insertIdOf(result), rows.length)).map((id) => [id]);
  }
  const keys = rows.map((row) => key.map((column) => values.known(row, column)));
  return keys.every((known): known is string[] => !known.includes(undefined)) ? () => keys : undefined;
}

const insertIdOf = ({ insertId = '0' }: Result): string =>
  /^\d+$/.test(insertId) ? insertId : String(BigInt.asUintN(64, BigInt(insertId)));

/** Whether an upsert leaves the key alone, or sets it to the one that it brings. */
function keepsOrBringsKey({ statement, table }: Write, values: InsertedValues): boolean {
  const assigned = assignments(statement);
  const brings = (column: Column): boolean => {
    const [word, group, more] = assigned.get(column.name.toLowerCase()) ?? [];
    const isOwnValue =
      word?.keyword === 'VALUES' && group?.text.replace(/[()`\s]/g, '') === column.name && !more;
    return isOwnValue && values.known(values.rows?.[0] ?? [], column) !== undefined;
  };
  return !assignsKey(statement, table) || table.key.every(brings);
}

/** An upsert of one row has updated one. The server names it if the table has a counter. */
function updatedOne(
  { statement, table }: Write,
  values: InsertedValues,
  brought: Key[],
  result: Result,
): Effect {
  const isOutOfPlay = (columns: Column[]): boolean =>
    columns.some((column) => values.cannotCollide(values.rows?.[0] ?? [], column));
  const collidedOnKey =
    !table.hasComplexUnique &&
    table.uniques.every((columns) => sameColumns(columns, table.key) || isOutOfPlay(columns));
  const takesKey = assignsKey(statement, table);
  const isNamed = table.key.length === 1 && table.key[0]?.counter && result.insertId !== '0';
  const among = takesKey || collidedOnKey ? brought : isNamed ? [[insertIdOf(result)]] : undefined;
  return {
    statement,
    table,
    overwritten: { count: 1, among },
    arrived: takesKey && !collidedOnKey ? brought : [],
  };
}

/**
 * Reads an insert's effect off the statement and the server's count, which no other connection can disturb.
 * Undefined if that cannot be done; with `isLastResort`, also where it can only for some outcomes.
 */
export function captureByCounts(
  write: Write,
  values: InsertedValues,
  { session }: Call,
  isLastResort: boolean,
): ((response: Response) => Promise<Effect>) | undefined {
  const { statement, table } = write;
  const { conflict } = insertClauses(statement);
  const count = values.rows?.length;
  const isCertain =
    conflict === 'fail' ||
    (conflict === 'ignore' && (count === 1 || isLastResort)) ||
    (conflict === 'update' && count === 1 && !countsFoundRows(session.db) && keepsOrBringsKey(write, values));
  const keysOf = isCertain && keysFromResult(write, values, session);
  if (!keysOf) return undefined;
  const isCounted = (): boolean =>
    table.key.every((column) => column.counter && values.rows?.every((row) => values.isCounted(row, column)));
  return async ({ results, native }) => {
    const result = results[0] as Result;
    if (result.rowCount === 0) return { statement, table };
    if (conflict === 'update' && result.rowCount === 2)
      return updatedOne(write, values, await keysOf(result), result);
    if (result.rowCount !== count) return unknownKeys(write);
    // Outside strict mode, a value that does not fit is cut to size with a warning.
    const unconfirmed = (native as { warningStatus: number }).warningStatus > 0 && !isCounted();
    return { statement, table, inserted: await keysOf(result), unconfirmed };
  };
}
