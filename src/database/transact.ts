import type { Deadline } from '../support/clock';
import type { Session } from './session';

/** Puts a changed setting back. */
export type Restore = () => Promise<unknown>;

/** Runs `work` and then `restore`, without letting a failure to restore hide the failure of the work. */
export async function restoring<T>(restore: Restore | undefined, work: () => Promise<T>): Promise<T> {
  let result: T;
  try {
    result = await work();
  } catch (error) {
    await restore?.().catch(() => undefined);
    throw error;
  }
  await restore?.();
  return result;
}

let savepoints = 0;

/** All or nothing: in a transaction, or in a savepoint if the session is in one already. */
export async function transact<T>(
  session: Session,
  work: () => Promise<T>,
  outcome: 'commit' | 'discard' = 'commit',
): Promise<T> {
  const nested = session.inTransaction;
  const savepoint = `SAVEPOINT tidy_${++savepoints}`;
  const rollback = async (): Promise<void> => {
    await session.run(nested ? `ROLLBACK TO ${savepoint}` : 'ROLLBACK');
    if (nested) await session.run(`RELEASE ${savepoint}`);
  };
  for (const sql of nested ? [savepoint] : session.dialect.begin) await session.run(sql);
  session.inTransaction = true;
  try {
    const result = await work();
    if (outcome === 'commit') await session.run(nested ? `RELEASE ${savepoint}` : 'COMMIT');
    else await rollback();
    return result;
  } catch (error) {
    await rollback().catch(() => undefined);
    throw error;
  } finally {
    session.inTransaction = nested;
  }
}

/** Runs a side query whose failure must not fail the transaction around it. */
export const probe = <T>(session: Session, query: () => Promise<T>): Promise<T> =>
  session.inTransaction && session.dialect.abortsOnError ? transact(session, query) : query();

/** Runs `work` with waits for locks cut off at the deadline, and again if it loses a deadlock. */
export async function patiently<T>(session: Session, deadline: Deadline, work: () => Promise<T>): Promise<T> {
  const { dialect } = session;
  for (;;) {
    try {
      return await restoring(await dialect.limitWaiting(session, deadline.remaining), work);
    } catch (error) {
      const failure = dialect.classify(error);
      const lostRace = failure === 'conflict' || failure === 'rolled back';
      if (!lostRace || session.inTransaction || deadline.passed) throw error;
    }
  }
}
