import type { Transactions } from '../../contracts/transactions';
import { errorField } from '../../errors';
import { transactWith } from '../../session/transact';
import { sqlStateOf } from './errors';
import { BEGIN_READING, SET_UP_READING } from './settings';
import { postgresUnderTest } from './under-test';
import { text } from './values';

const GUARD = 'SAVEPOINT tidy_statement';

export const postgresTransactions: Transactions = {
  begin: ['BEGIN'],
  beginSnapshot: [[BEGIN_READING, ...SET_UP_READING].join('; ')],
  concurrency: () => 'many writers',
  implicitEffect: () => undefined,
  afterFailure: (statement) => (statement?.kind === 'commit' ? 'ended' : 'aborted'),
  // The server's errors have a severity. Of those, the end of the connection may come after the commit.
  isUnanswered: (error) =>
    errorField(error, 'severity') === undefined
      ? errorField(error, 'name') === 'Error'
      : /^(57P|08)/.test(sqlStateOf(error)),
  guard: { set: GUARD, release: `RELEASE ${GUARD}`, rollBack: `ROLLBACK TO ${GUARD}` },
  stillInTransaction: () => Promise.resolve(true),
  probe: (session, query) => (session.inTransaction ? transactWith(session, [], query) : query()),
  async setLockTimeout(session, milliseconds) {
    if (!session.inTransaction && !session.isVirtual) {
      // A pooler would pass a setting that outlasts a transaction on to its other clients.
      await session.run(`BEGIN; SET LOCAL lock_timeout = ${milliseconds}`);
      session.inTransaction = true;
      // After a failed statement, COMMIT rolls back.
      return () => session.run('COMMIT').finally(() => (session.inTransaction = false));
    }
    const scope = session.inTransaction ? 'LOCAL' : 'SESSION';
    const previous = await session.value('SHOW lock_timeout');
    await session.run(`SET ${scope} lock_timeout = ${milliseconds}`);
    return () => session.run(`SET ${scope} lock_timeout = ${text(previous ?? '0')}`);
  },
  // In the bundle, it is loaded when it is first read.
  get underTest() {
    return postgresUnderTest;
  },
};
