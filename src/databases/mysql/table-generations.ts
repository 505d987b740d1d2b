import type { SqlRunner } from '../../contracts/sql-runner';
import type { Table } from '../../schema/table';
import { groupBy } from '../../support/collections';
import { errorNumberOf, NEEDS_GLOBAL_PRIVILEGE } from './errors';
import { text } from './values';

/** Statements that can put other rows under a table's name. The server counts them, in all its databases together. */
export const REPLACING_STATEMENTS = ['create_table', 'drop_table', 'rename_table', 'truncate', 'drop_db'];

/** What tells a table from one that has taken its place. */
export interface Generation {
  /** InnoDB's number for it if `isNumbered`, and else the time at which it was made. */
  id: string;
  isNumbered: boolean;
  /** The server's counts of statements, as of this reading. */
  replacements: string;
  truncations: number;
}

export const generationOf = ({ generation }: Table): Generation => generation as Generation;

/** The server counts statements by kind. Nothing else about its schema is cheap to ask for. */
export async function statementCounts(session: SqlRunner, kinds: string[]): Promise<string> {
  const names = kinds.map((kind) => `'Com_${kind}'`).join(', ');
  const rows = await session.rows<{ Value: string }>(`SHOW GLOBAL STATUS WHERE Variable_name IN (${names})`);
  return rows.map((row) => row.Value).join('/');
}

/** A statement is counted when it starts, so one that is still running will change the schema and not the counts. */
export async function isDdlRunning(session: SqlRunner, schemas: string[]): Promise<boolean> {
  const rows = await session.rows<{ db: string | null; info: string }>(
    'SELECT DB AS db, CAST(INFO AS CHAR) AS info FROM information_schema.PROCESSLIST WHERE ID <> CONNECTION_ID() AND INFO IS NOT NULL',
  );
  return rows.some(
    ({ db, info }) =>
      /\b(ALTER|CREATE|DROP|RENAME|TRUNCATE)\b/i.test(info) &&
      schemas.some((schema) => schema === db || info.includes(schema)),
  );
}

/** InnoDB's number of each table, by name. It takes the PROCESS privilege; without that, the map is empty. */
export async function readTableIds(
  session: SqlRunner,
  schema: string,
  isMariadb: boolean,
): Promise<Map<string, string>> {
  // InnoDB spells the other characters as @ and a code.
  const decode = (name: string): string =>
    name.replace(/@([\da-f]{4})/g, (_, code: string) => String.fromCharCode(parseInt(code, 16)));
  const pattern = `${schema.replace(/\W/g, '%')}/%`;
  const rows = await session
    .rows<{ name: string; id: string }>(
      `SELECT NAME AS name, CAST(TABLE_ID AS CHAR) AS id FROM information_schema.${isMariadb ? 'INNODB_SYS_TABLES' : 'INNODB_TABLES'} WHERE NAME LIKE ${text(pattern)}`,
    )
    .catch((error: Error) => (errorNumberOf(error) === NEEDS_GLOBAL_PRIVILEGE ? [] : Promise.reject(error)));
  // Each partition has a number of its own.
  const tables = groupBy(rows, ({ name }) => decode(name.replace(/#p#.*/i, '')));
  return new Map(
    [...tables].map(([name, parts]) => [
      name,
      parts
        .map(({ id }) => id)
        .sort()
        .join(),
    ]),
  );
}

/** An `ALTER TABLE` may give a table a new number too, which is harmless if no replacing statement has run. */
export function mayBeReplaced(earlier: Table, later: Table): boolean {
  const [before, after] = [generationOf(earlier), generationOf(later)];
  return before.id !== after.id && before.replacements !== after.replacements;
}
