import type { ForeignKeyChecks } from '../../contracts/foreign-keys';
import type { Restore, SqlRunner } from '../../contracts/sql-runner';
import { OWN_PREFIX, type Table } from '../../schema/table';
import { transactWith } from '../../session/transact';
import { classifyError, sqlStateOf } from './errors';
import { asOneStatement } from './one-statement';
import { FIRST_USER_OID } from './schema-version';
import { oidsOf, switchOf, switchOff } from './triggers';

const MISSING_RIGHT =
  'foreignKeys: false needs a superuser. A role that may set session_replication_role will do if there are no triggers, or with triggers: false.';

/** Acting as a replica takes no lock, but passes over triggers and rules too. Undefined if that matters, or is not allowed. */
async function actAsReplica(
  session: SqlRunner,
  tables: Table[],
  areTriggersOff: boolean,
): Promise<Restore | undefined> {
  const matters = (table: string): string => `(${table} = ANY (${oidsOf(tables)}) OR NOT ${areTriggersOff})`;
  const role = await session.value(`
    SELECT current_setting('session_replication_role') WHERE NOT EXISTS (
      SELECT FROM pg_trigger WHERE tgenabled IN ('O', 'R') AND tgfoid::regproc::text NOT LIKE '"RI_FKey%'
        AND (${matters('tgrelid')} OR tgname LIKE '${OWN_PREFIX}%')
      UNION ALL
      SELECT FROM pg_rewrite WHERE oid >= ${FIRST_USER_OID} AND ev_type <> '1' AND ev_enabled IN ('O', 'R') AND ${matters('ev_class')})`);
  if (role === undefined) return undefined;
  const setRole = (to: string): Promise<unknown> => session.run(`SET LOCAL session_replication_role = ${to}`);
  return transactWith(session, [], () => setRole('replica')).then(
    () => () => setRole(role),
    (error: Error) => (classifyError(error) === 'privilege' ? undefined : Promise.reject(error)),
  );
}

/** A foreign key is checked by triggers of the server's own. */
async function disableChecks(session: SqlRunner, tables: Table[]): Promise<Restore> {
  const checks = await session.rows<{ owner: string; enabling: string }>(`
    SELECT tgrelid::regclass::text AS owner,
      format('ENABLE %sTRIGGER %I', CASE tgenabled WHEN 'A' THEN 'ALWAYS ' END, tgname) AS enabling
    FROM pg_trigger WHERE tgrelid = ANY (${oidsOf(tables)}) AND tgenabled IN ('O', 'A')
      AND tgfoid::regproc::text LIKE '"RI_FKey_check%' ORDER BY tgrelid`);
  const switches = checks.map(({ owner, enabling }) => switchOf(owner, enabling));
  return switchOff(session, tables, switches, MISSING_RIGHT);
}

export const postgresForeignKeys: ForeignKeyChecks = {
  writeTogether: (session, statements) => session.script(asOneStatement(statements)),
  allowDangling: async (session, tables, areTriggersOff) =>
    (await actAsReplica(session, tables, areTriggersOff)) ?? disableChecks(session, tables),
  isViolation: (error) => sqlStateOf(error) === '23503',
};
