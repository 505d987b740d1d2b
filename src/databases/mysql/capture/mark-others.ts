import type { Table } from '../../../schema/table';
import { hexOf } from '../../../schema/values';
import type { Request, Response, Send } from '../../../sequelize/driver';
import { parametersOf } from '../../../sql/clauses';
import { type CreatedKeys, splice, type Write } from '../../shared/capture';
import { classifyError } from '../errors';
import { mysqlValues } from '../values';

/** Each row that the statement updates is looked up in a text that lists the keys. */
const LISTED_KEYS = 2000;

/**
 * An assignment that changes nothing, and calls LAST_INSERT_ID(n) for a row that is not listed. The answer to the update
 * then carries n, which spares a query. n is the value that the connection had, or 1 if it has never inserted.
 */
function markingOthers({ key }: Table, list: string): string {
  const spelt = key.map((column) => `HEX(${mysqlValues.exact(column)})`).join(', ');
  const sql = key[0]?.sql;
  // The optimizer would call it ahead of time, were its argument a constant.
  const mark = `LAST_INSERT_ID(GREATEST(LAST_INSERT_ID(), SIGN(LENGTH(${sql}) + 1)))`;
  return `${sql} = IF(LOCATE(CONCAT_WS('.', '', ${spelt}, ''), ${list}), ${sql}, IF(${mark}, ${sql}, ${sql})), `;
}

export const canMarkOthers = ({ statement, table: { key } }: Write, created: CreatedKeys): boolean =>
  key.length > 0 &&
  !key[0]?.generated &&
  !key[0]?.stampsOnUpdate &&
  created.count > 0 &&
  created.count <= LISTED_KEYS &&
  !/LAST_INSERT_ID/i.test(statement.sql);

/**
 * Sends an update or upsert with that assignment before the token `first`. Returns its response, and whether it reached
 * rows that are not among the created ones, if that could be told.
 */
export async function sendMarkingOthers(
  { statement, table }: Write,
  created: CreatedKeys,
  first: number,
  request: Request,
  next: Send,
): Promise<[Response, boolean | undefined]> {
  const list = created
    .list()
    .map((key) => `.${key.map((value) => hexOf(value ?? '').toUpperCase()).join('.')}.`)
    .join();
  const at = statement.tokens[first]?.start ?? 0;
  // As a parameter where there are any, or the server would have to prepare a new statement each time.
  const bound =
    Array.isArray(request.parameters) && request.parameters.length > 0
      ? (request.parameters as unknown[])
      : undefined;
  const parameters = bound?.toSpliced(
    parametersOf(statement).filter(({ start }) => start < at).length,
    0,
    list,
  );
  let response: Response;
  try {
    response = await next({
      ...request,
      sql: splice(request.sql, at, markingOthers(table, bound ? '?' : `'${list}'`)),
      parameters,
    });
  } catch (error) {
    if (classifyError(error) !== 'privilege') throw error;
    return [await next(request), undefined];
  }
  const header = response.native as { insertId: number | bigint };
  header.insertId = typeof header.insertId === 'bigint' ? 0n : 0;
  // Rows that concurrent code has created meanwhile were not on the list.
  return [
    response,
    created.list().length > created.count ? undefined : response.results[0]?.insertId !== '0',
  ];
}
