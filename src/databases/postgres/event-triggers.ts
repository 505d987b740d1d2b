import type { SqlRunner } from '../../contracts/sql-runner';
import { errorField, failedBecause, warn } from '../../errors';
import { OWN_PREFIX } from '../../schema/table';
import { transactWith } from '../../session/transact';
import { bestEffort } from '../../support/best-effort';
import { listNames } from '../../support/list-names';
import { INSTALL_LOCK } from './advisory-locks';
import { classifyError, sqlStateOf } from './errors';
import { asOneStatement } from './one-statement';

const inSavepoint = <T>(session: SqlRunner, work: () => Promise<T>): Promise<T> =>
  transactWith(session, ['BEGIN'], work);

export interface EventTrigger {
  /** Quoted. */
  name: string;
  /** Whether it fires as a rule (O), on a replica (R) or always (A). */
  state: 'O' | 'R' | 'A';
}

/** An expression for the enabled event triggers, which is null if there are none. */
export const EVENT_TRIGGERS = `(SELECT json_agg(json_build_object('name', quote_ident(evtname), 'state', evtenabled))
  FROM pg_event_trigger WHERE evtenabled <> 'D')`;

/** A visible row whose writer has not committed is this transaction's own, also if a savepoint wrote it. */
export const writtenHere = (row: string): string =>
  `CASE WHEN age(${row}.xmin) <= 0 THEN txid_status((txid_current() >> 32 << 32) + ${row}.xmin::text::int8) = 'in progress' ELSE false END`;

interface Writes {
  name: string;
  /** Rows inserted less rows deleted. */
  gained: number;
  updated: number;
}

const readWrites = (session: SqlRunner): Promise<Writes[]> =>
  session.rows(`
    SELECT relid::regclass::text AS name, (n_tup_ins - n_tup_del)::int AS gained, n_tup_upd::int AS updated
    FROM pg_stat_xact_user_tables WHERE n_tup_ins + n_tup_del + n_tup_upd > 0 AND relname NOT LIKE '${OWN_PREFIX}%'`);

async function writesSince(session: SqlRunner, earlier: Writes[]): Promise<Writes[]> {
  return (await readWrites(session))
    .map(({ name, gained, updated }) => {
      const before = earlier.find((table) => table.name === name);
      return { name, gained: gained - (before?.gained ?? 0), updated: updated - (before?.updated ?? 0) };
    })
    .filter(({ gained, updated }) => gained !== 0 || updated !== 0);
}

/** Our DDL runs in a savepoint, which sets what it logs apart from the rows that an undo puts back. */
const IS_LOGGED = `${writtenHere('logged')} AND logged.xmin::text::int8 <> txid_current() % 4294967296`;

/** Deletes what event triggers have logged of our DDL. */
async function removeLoggedRows(session: SqlRunner, earlier: Writes[]): Promise<void> {
  // An updated row is this transaction's too, but it was there before.
  const logs = (await writesSince(session, earlier)).filter(
    ({ name, gained, updated }) =>
      gained > 0 && updated === 0 && !earlier.some((one) => one.name === name && one.updated > 0),
  );
  const deletes = logs.map(({ name }) => `DELETE FROM ONLY ${name} logged WHERE ${IS_LOGGED}`);
  if (deletes.length > 0)
    await bestEffort(
      'remove logged DDL',
      inSavepoint(session, () => session.script(asOneStatement(deletes))),
    );
}

async function reportLoggedRows(session: SqlRunner, earlier: Writes[]): Promise<void> {
  const left = await writesSince(session, earlier);
  if (left.length === 0) return;
  warn(
    'MISSING_PRIVILEGE',
    `An event trigger wrote to ${listNames(left.map(({ name }) => name))} when sequelize-tidy sent DDL of its own, and that stays. ` +
      'Connect as a superuser, for whom event triggers are turned off meanwhile.',
  );
}

/** Returns what turns them on again, or undefined if this role may not turn them off. No other connection notices. */
async function turnOff(session: SqlRunner, triggers: EventTrigger[]): Promise<string[] | undefined> {
  const role = await session.value('SHOW session_replication_role');
  const persistent = triggers.filter(({ state }) => state !== 'O');
  try {
    await inSavepoint(session, () =>
      session.script([
        'SET LOCAL session_replication_role = replica',
        // Two transactions cannot alter one event trigger at once.
        ...(persistent.length > 0 ? [INSTALL_LOCK] : []),
        ...persistent.map(({ name }) => `ALTER EVENT TRIGGER ${name} DISABLE`),
      ]),
    );
  } catch (error) {
    if (classifyError(error) === 'privilege') return undefined;
    throw error;
  }
  return [
    ...persistent.map(
      ({ name, state }) => `ALTER EVENT TRIGGER ${name} ENABLE ${state === 'A' ? 'ALWAYS' : 'REPLICA'}`,
    ),
    `SET LOCAL session_replication_role = ${role}`,
  ];
}

/**
 * Runs DDL of ours, in the session's transaction, so that the app's event triggers leave no trace of it. Beside
 * the app's own writes, the rows that they log cannot be told apart: they are left to the journal, or else reported.
 */
export async function pastEventTriggers<T>(
  session: SqlRunner,
  work: () => Promise<T>,
  {
    known,
    logged = 'remove',
  }: { known?: EventTrigger[] | null; logged?: 'remove' | 'leave' | 'report' } = {},
): Promise<T> {
  const triggers =
    known === undefined ? await session.value<EventTrigger[] | null>(`SELECT ${EVENT_TRIGGERS}`) : known;
  if (!triggers) return work();
  const turnOn = await turnOff(session, triggers);
  const earlier = turnOn || logged === 'leave' ? undefined : await readWrites(session);
  const result = await (earlier ? inSavepoint(session, work) : work()).catch((error: unknown) => {
    // Only an error from within a function says where it arose.
    if (turnOn || !errorField(error, 'where') || /^(40|55)/.test(sqlStateOf(error))) throw error;
    throw failedBecause(
      error,
      'MISSING_PRIVILEGE',
      `An event trigger refused DDL that ${logged === 'report' ? 'turns triggers off' : 'trackChanges needs'}, and this role may not turn off ${listNames(triggers.map(({ name }) => name))}. ` +
        `Nothing was changed. Connect as a superuser${logged === 'report' ? '' : ', or use trackCreated or trackInTransaction'}.`,
    );
  });
  if (earlier && logged === 'remove') await removeLoggedRows(session, earlier);
  if (earlier) await reportLoggedRows(session, earlier);
  await session.script(turnOn ?? []);
  return result;
}
