import type { Call } from '../../instance/pipeline';
import { OWN_PREFIX } from '../../schema/table';
import type { Request, Response } from '../../sequelize/driver';
import { readTableName, type Statement, type TableName } from '../../sql/statements';
import { splitAt } from '../../sql/tokens';

// What Sequelize sends for showAllTables and showAllSchemas, and so for dropAllTables and dropAllSchemas.
const LISTING =
  /SELECT (name FROM `sqlite_master` WHERE type='table' and|table_name FROM information_schema\.tables WHERE table_schema|schema_name FROM information_schema\.schemata WHERE schema_name <>|TABLE_NAME(, TABLE_SCHEMA)? FROM INFORMATION_SCHEMA\.TABLES WHERE TABLE_TYPE)/;

/** Takes our tables and schema out of the answer, if Sequelize was listing them. */
export function hideOwnObjects({ sql }: Request, response: Response): Response {
  if (!LISTING.test(sql)) return response;
  const rows = response.results.at(-1)?.rows ?? [];
  rows.splice(0, Infinity, ...rows.filter((row) => !String(Object.values(row)[0]).startsWith(OWN_PREFIX)));
  return response;
}

const NOTHING = 'SELECT 1 WHERE 1 = 0';
const BEFORE_NAMES = /^(TRUNCATE|DROP|TABLE|IF|EXISTS)$/;
const AFTER_NAMES = /^(RESTART|CONTINUE|IDENTITY|CASCADE|RESTRICT)$/;

const isOwn = ({ name }: TableName): boolean => name.startsWith(OWN_PREFIX);

/** The statement without our tables. Undefined if it would not empty or drop any of them. */
function spare(statement: Statement): string | undefined {
  const { sql, tokens, syntax, table, start } = statement;
  if (statement.kind === 'delete')
    return table && isOwn(table)
      ? `${sql.slice(start, tokens[statement.afterTable - 1]?.end)} WHERE 1 = 0`
      : undefined;
  const [verb, object] = tokens.map(({ keyword }) => keyword);
  if (verb !== 'TRUNCATE' && !(verb === 'DROP' && object === 'TABLE')) return undefined;
  const first = tokens.findIndex(({ keyword }) => !BEFORE_NAMES.test(keyword));
  const last = tokens.findLastIndex(({ keyword }) => !AFTER_NAMES.test(keyword));
  const items = splitAt(tokens.slice(first, last + 1), ',');
  const kept = items.filter(
    (item) => !isOwn(readTableName(item, item[0]?.keyword === 'ONLY' ? 1 : 0, syntax)[0]),
  );
  if (kept.length === items.length) return undefined;
  if (kept.length === 0) return NOTHING;
  const names = kept.map((item) => sql.slice(item[0]?.start, item.at(-1)?.end)).join(', ');
  return sql.slice(start, tokens[first]?.start) + names + sql.slice(tokens[last]?.end, tokens.at(-1)?.end);
}

/** For a helper that empties or drops every table it finds: the text to send instead, if it has found ours. */
export function withoutOwnTables({ request, statements }: Call): string | undefined {
  if (!request.sql.includes(OWN_PREFIX)) return undefined;
  let { sql } = request;
  for (const statement of statements.toReversed()) {
    const spared = spare(statement);
    if (spared) sql = sql.slice(0, statement.start) + spared + sql.slice(statement.tokens.at(-1)?.end);
  }
  return sql === request.sql ? undefined : sql;
}
