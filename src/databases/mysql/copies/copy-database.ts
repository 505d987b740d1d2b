import type { SqlRunner } from '../../../contracts/sql-runner';
import { asTidyError } from '../../../errors';
import { identifier, isName } from '../../../sql/tokens';
import { codeIn, flatTokens } from '../../../sql/walk-code';
import { groupBy } from '../../../support/collections';
import { errorNumberOf, NEEDS_GLOBAL_PRIVILEGE, NO_SUCH_TABLE } from '../errors';
import { LENIENT_MODE } from '../settings';
import { quote, text } from '../values';
import { readObjects, type SchemaObject } from './schema-objects';

const DEFINER = /(?<=^CREATE\b[^(]*?)\sDEFINER=`(?:[^`]|``)*`(?:@`(?:[^`]|``)*`)?/;

/** Code that names its own database would write to the original. */
function retarget(sql: string, source: string, target: string): string {
  const tokens = sql.includes(source) ? flatTokens(codeIn(sql, 'mysql')) : [];
  const qualifiers = tokens.filter(
    (token, index) =>
      isName(token) &&
      identifier(token, 'mysql') === source &&
      tokens[index + 1]?.text === '.' &&
      tokens[index - 1]?.text !== '.',
  );
  return qualifiers.reduceRight(
    (rest, { start, end }) => rest.slice(0, start) + quote(target) + rest.slice(end),
    sql,
  );
}

async function make(session: SqlRunner, { sql, mode = LENIENT_MODE }: SchemaObject): Promise<void> {
  await session.run(`SET sql_mode = ${text(mode)}`);
  await session.run(sql).catch((error: Error) =>
    // Only an administrator may name someone else as the definer.
    errorNumberOf(error) === NEEDS_GLOBAL_PRIVILEGE
      ? session.run(sql.replace(DEFINER, ''))
      : Promise.reject(error),
  );
}

/** A view may read other views, so one that misses its source waits for a later round. */
async function makeAll(session: SqlRunner, objects: SchemaObject[]): Promise<void> {
  for (let waiting = objects, idle = 0; waiting[0];) {
    const [object, ...rest] = waiting as [SchemaObject, ...SchemaObject[]];
    try {
      await make(session, object);
      [waiting, idle] = [rest, 0];
    } catch (error) {
      if (object.kind !== 'VIEW' || errorNumberOf(error) !== NO_SUCH_TABLE || ++idle > waiting.length)
        throw asTidyError(
          error,
          'DATABASE_ERROR',
          `Could not copy the ${object.kind.toLowerCase()} "${object.name}"`,
        );
      waiting = [...rest, object];
    }
  }
}

async function copyRows(session: SqlRunner, source: string, tables: SchemaObject[]): Promise<void> {
  const columns = await session.rows<{ owner: string; name: string }>(`
    SELECT TABLE_NAME AS owner, COLUMN_NAME AS name FROM information_schema.COLUMNS
    WHERE TABLE_SCHEMA = ${text(source)} AND coalesce(GENERATION_EXPRESSION, '') = '' ORDER BY ORDINAL_POSITION`);
  const byTable = groupBy(columns, ({ owner }) => owner);
  for (const { name } of tables) {
    const list = byTable
      .get(name)
      ?.map((column) => quote(column.name))
      .join(', ');
    await session.run(
      `INSERT INTO ${quote(name)} (${list}) SELECT ${list} FROM ${quote(source)}.${quote(name)}`,
    );
  }
}

/** Fills an empty database. The rows come before the triggers, which would otherwise fire for them. */
export async function copyDatabase(session: SqlRunner, source: string, target: string): Promise<void> {
  await session.script([
    `SET foreign_key_checks = 0, time_zone = '+00:00', sql_mode = '${LENIENT_MODE}'`,
    `USE ${quote(source)}`,
  ]);
  const objects = (await readObjects(session)).map((object) => ({
    ...object,
    sql: retarget(object.sql, source, target),
  }));
  const ofKind = (kinds: RegExp): SchemaObject[] => objects.filter(({ kind }) => kinds.test(kind));
  await session.run(`USE ${quote(target)}`);
  await makeAll(session, ofKind(/SEQUENCE|TABLE/));
  await copyRows(session, source, ofKind(/SEQUENCE|TABLE/));
  await makeAll(session, ofKind(/FUNCTION|PROCEDURE|VIEW/));
  await makeAll(session, ofKind(/TRIGGER|EVENT/));
}
