import type { SqlRunner } from '../../../contracts/sql-runner';
import { TidyError } from '../../../errors';
import { OWN_PREFIX } from '../../../schema/table';
import { quote } from '../values';

/** In an order in which they can be made. */
const KINDS = ['SEQUENCE', 'TABLE', 'FUNCTION', 'PROCEDURE', 'VIEW', 'TRIGGER', 'EVENT'] as const;

export interface SchemaObject {
  kind: (typeof KINDS)[number];
  name: string;
  /** The statement that makes it. */
  sql: string;
  /** The `sql_mode` that its code is read and run under. */
  mode: string | undefined;
}

const LISTS = [
  `SELECT IF(TABLE_TYPE IN ('VIEW', 'SEQUENCE'), TABLE_TYPE, 'TABLE') AS kind, TABLE_NAME AS name FROM information_schema.TABLES
   WHERE TABLE_SCHEMA = DATABASE() AND TABLE_TYPE <> 'TEMPORARY' ORDER BY 2`,
  `SELECT ROUTINE_TYPE AS kind, ROUTINE_NAME AS name FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = DATABASE() ORDER BY 2`,
  // Triggers fire in the order in which they were made.
  `SELECT 'TRIGGER' AS kind, TRIGGER_NAME AS name FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA = DATABASE() ORDER BY ACTION_ORDER, 2`,
  `SELECT 'EVENT' AS kind, EVENT_NAME AS name FROM information_schema.EVENTS WHERE EVENT_SCHEMA = DATABASE() ORDER BY 2`,
];

/** All but our own, of the database in use. The server leaves that database's name out of most definitions. */
export async function readObjects(session: SqlRunner): Promise<SchemaObject[]> {
  const listed: Pick<SchemaObject, 'kind' | 'name'>[] = [];
  for (const list of LISTS) listed.push(...(await session.rows<SchemaObject>(list)));
  const objects: SchemaObject[] = [];
  for (const { kind, name } of KINDS.flatMap((wanted) => listed.filter((one) => one.kind === wanted))) {
    if (name.startsWith(OWN_PREFIX)) continue;
    const [row = {}] = await session.rows<Record<string, string | null>>(
      `SHOW CREATE ${kind} ${quote(name)}`,
    );
    const sql = Object.entries(row).find(([column]) => /^(Create |SQL Original)/.test(column))?.[1];
    if (!sql)
      throw new TidyError(
        'MISSING_PRIVILEGE',
        `This user may not read the code of the ${kind.toLowerCase()} "${name}", so it cannot be copied. Connect as its definer.`,
      );
    objects.push({ kind, name, sql, mode: row.sql_mode ?? undefined });
  }
  return objects;
}
