import type { Call } from '../../../instance/pipeline';
import { findColumn } from '../../../schema/table';
import { internals } from '../../../sequelize/internals';
import { insertClauses } from '../../../sql/clauses';
import { isTransactionSetting, type Statement, textOf, verbOf } from '../../../sql/statements';
import { identifier, type Token } from '../../../sql/tokens';
import { flatTokens } from '../../../sql/walk-code';
import type { Write } from '../../shared/capture';

/** A query that runs under what the same text sets before the write, such as a role or a search path. */
export function afterSettings({ index }: Write, statements: Statement[], query: string): string {
  const settings = statements
    .slice(0, index)
    .filter((statement) => verbOf(statement) === 'SET' && !isTransactionSetting(statement));
  return [...settings.map(textOf), query].join('; ');
}

/** The policies on a table that apply to the current role, for a command or for all. */
const policies = (oid: string | undefined, command: string): string => `
  SELECT polpermissive AS permissive, pg_get_expr(polqual, polrelid) AS reads, pg_get_expr(coalesce(polwithcheck, polqual), polrelid) AS writes
  FROM pg_policy WHERE polrelid = ${oid} AND polcmd IN ('${command}', '*')
    AND EXISTS (SELECT FROM unnest(polroles) AS role WHERE CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END)`;

/** True if every row that the policies let in is one that they show. */
const showsInserted = (oid: string | undefined): string => `(
  WITH showing AS (${policies(oid, 'r')}), inserting AS (${policies(oid, 'a')})
  SELECT NOT EXISTS (SELECT FROM inserting i WHERE permissive AND NOT EXISTS (SELECT FROM showing s WHERE s.permissive AND s.reads IN ('true', i.writes)))
    AND NOT EXISTS (SELECT FROM showing s WHERE NOT permissive AND NOT EXISTS (SELECT FROM inserting i WHERE NOT i.permissive AND i.writes = s.reads)))`;

/** A statement that reads its table's columns is subject to the `SELECT` policies already. */
function readsColumns({ statement, table }: Write): boolean {
  const { tokens, syntax, kind } = statement;
  const start = tokens.findIndex(
    ({ keyword }) => keyword === 'RETURNING' || (keyword === 'WHERE' && kind !== 'insert'),
  );
  const namesColumn = (token: Token): boolean =>
    token.text === '*' ||
    ((token.kind === 'word' || token.kind === 'name') &&
      findColumn(table, identifier(token, syntax)) !== undefined);
  return (
    (kind === 'insert' && insertClauses(statement).conflict === 'update') ||
    (start >= 0 && flatTokens({ ...statement, tokens: tokens.slice(start) }).some(namesColumn))
  );
}

/** Whether the answer to {@link mayAddReturning} depends on the role at the time. Apps switch tenants in `afterPoolAcquire`. */
export const dependsOnRole = ({ table }: Write, { catalogues, session }: Call): boolean =>
  Boolean(
    catalogues.roleMayDiffer ||
    table.hasPolicies ||
    table.denied?.includes('SELECT') ||
    internals(session.db).options.hooks?.afterPoolAcquire?.length,
  );

/** `RETURNING` takes the right to read, and makes a write fail or pass over rows that a policy would not show. */
export async function mayAddReturning(write: Write, call: Call): Promise<boolean> {
  const { statement, table } = write;
  if (
    table.triggers.some(
      ({ sql, events }) => / RULE "/.test(sql) && events.some((event) => event === statement.kind),
    )
  )
    return false;
  if (!dependsOnRole(write, call)) return true;
  const { identity } = table;
  const isShown = readsColumns(write)
    ? 'true'
    : statement.kind === 'insert'
      ? showsInserted(identity)
      : 'false';
  const answer = await call.session.value(
    afterSettings(
      write,
      call.statements,
      `SELECT (has_table_privilege(${identity}::oid, 'SELECT') AND (NOT row_security_active(${identity}::oid) OR ${isShown}))::text`,
    ),
  );
  return answer === 'true';
}
