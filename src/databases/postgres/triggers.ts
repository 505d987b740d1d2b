import type { Restore, SqlRunner } from '../../contracts/sql-runner';
import type { Triggers } from '../../contracts/triggers';
import { failedBecause } from '../../errors';
import { withPartitions, type Table } from '../../schema/table';
import { transactWith } from '../../session/transact';
import { asTransient } from '../../sql/transient-ddl';
import { classifyError, sqlStateOf } from './errors';
import { pastEventTriggers } from './event-triggers';

const HAS_PENDING_EVENTS = '55006';

/** The DDL that turns a trigger or rule off, and on again. */
export interface Switch {
  remove: string;
  restore: string;
}

/** `enabling` is the action that turns it on. */
export const switchOf = (table: string, enabling: string): Switch => ({
  remove: `ALTER TABLE ONLY ${table} ${enabling.replace(/^ENABLE (ALWAYS )?/, 'DISABLE ')}`,
  restore: `ALTER TABLE ONLY ${table} ${enabling}`,
});

export const oidsOf = (tables: Table[]): string =>
  `'{${tables
    .flatMap(withPartitions)
    .map(({ identity }) => identity)
    .join(',')}}'::oid[]`;

/** A table cannot be altered while its deferred checks wait, so those run now. */
async function alter(session: SqlRunner, tables: Table[], statements: string[]): Promise<void> {
  if (statements.length === 0) return;
  const send = (): Promise<void> =>
    transactWith(session, [], () =>
      pastEventTriggers(session, () => session.script(asTransient(statements)), { logged: 'report' }),
    );
  await send().catch(async (error: unknown) => {
    if (sqlStateOf(error) !== HAS_PENDING_EVENTS) throw error;
    const constraints = await session.rows<{ name: string; isDeferred: boolean }>(`
      SELECT format('%s.%I', connamespace::regnamespace, conname) AS name, condeferred AS "isDeferred" FROM pg_constraint
      WHERE condeferrable AND ARRAY[conrelid, confrelid] && ${oidsOf(tables)}`);
    await session.script(constraints.map(({ name }) => `SET CONSTRAINTS ${name} IMMEDIATE`));
    await send();
    await session.script(
      constraints
        .filter(({ isDeferred }) => isDeferred)
        .map(({ name }) => `SET CONSTRAINTS ${name} DEFERRED`),
    );
  });
}

/** Other connections never see the triggers off: their writes to those tables wait until the transaction ends. */
export async function switchOff(
  session: SqlRunner,
  tables: Table[],
  switches: Switch[],
  missingRight: string,
): Promise<Restore> {
  await alter(
    session,
    tables,
    switches.map(({ remove }) => remove),
  ).catch((error: unknown) => {
    throw classifyError(error) === 'privilege'
      ? failedBecause(error, 'MISSING_PRIVILEGE', `Nothing was changed. ${missingRight}`)
      : error;
  });
  return () =>
    alter(
      session,
      tables,
      switches.map(({ restore }) => restore),
    );
}

export const postgresTriggers: Triggers = {
  async turnOff(session, tables) {
    const switches = tables
      .flatMap(withPartitions)
      .flatMap(({ sql, triggers }) => triggers.map((trigger) => switchOf(sql, trigger.sql)));
    const missingRight = 'With triggers: false, the role has to own each table that has triggers.';
    return { beforeCommit: await switchOff(session, tables, switches, missingRight) };
  },
};
