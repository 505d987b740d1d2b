import type { RoutineReader } from '../../contracts/catalogue-reader';
import type { SqlRunner } from '../../contracts/sql-runner';
import type { Routine } from '../../schema/hidden-writes';
import { statementCounts } from './table-generations';
import { quote, text } from './values';

export const ROUTINE_STATEMENTS = [
  'create_function',
  'create_procedure',
  'create_view',
  'drop_function',
  'drop_procedure',
  'drop_view',
];

/** `schema` is SQL for the name of a database. */
export async function readRoutinesOf(session: SqlRunner, schema: string): Promise<Routine[]> {
  const rows = await session.rows<Routine>(`
    SELECT 'function' AS kind, ROUTINE_SCHEMA AS \`schema\`, ROUTINE_NAME AS name, CAST(ROUTINE_DEFINITION AS CHAR) AS \`body\`
    FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = ${schema}
    UNION ALL SELECT 'view', TABLE_SCHEMA, TABLE_NAME, CAST(VIEW_DEFINITION AS CHAR) FROM information_schema.VIEWS WHERE TABLE_SCHEMA = ${schema}`);
  // A view whose definition this user may not see could call any of the functions.
  const anyCall = rows.flatMap(({ kind, name }) => (kind === 'function' ? `${quote(name)}()` : [])).join();
  return rows.map((row) => ({ ...row, body: row.body || (row.kind === 'view' ? anyCall : undefined) }));
}

export const mysqlRoutines: RoutineReader = {
  version: (session) => statementCounts(session, ROUTINE_STATEMENTS),

  async read(session, schemas) {
    const routines: Routine[] = [];
    for (const schema of ['DATABASE()', ...schemas.map(text)])
      routines.push(...(await readRoutinesOf(session, schema)));
    return routines;
  },
};
