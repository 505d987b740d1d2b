import type { Transactions } from '../../contracts/transactions';
import { errorField } from '../../errors';
import { hasKeywords, verbOf, type Statement } from '../../sql/statements';
import { classifyError, errorNumberOf, TRANSACTION_IN_PROGRESS } from './errors';
import { lockTimeouts, setVariables } from './settings';
import { mysqlUnderTest } from './under-test';

/** Under MariaDB's snapshot isolation. As after a deadlock, the whole transaction is rolled back. */
const RECORD_CHANGED = 1020;

const COMMITTING_VERBS = /^(TRUNCATE|LOCK|GRANT|REVOKE|OPTIMIZE|REPAIR|FLUSH|INSTALL|UNINSTALL|CHECK)$/;

function commitsImplicitly(statement: Statement): boolean {
  const [verb, object] = [verbOf(statement), statement.tokens[1]?.keyword];
  if (statement.kind === 'ddl')
    return object !== 'TEMPORARY' && object !== 'PREPARE' && !hasKeywords(statement, 'REPLACE TEMPORARY');
  return (
    COMMITTING_VERBS.test(verb) ||
    (verb === 'ANALYZE' && object === 'TABLE') ||
    (verb === 'SET' && /\bautocommit\b/i.test(statement.sql))
  );
}

export const mysqlTransactions: Transactions = {
  begin: ['START TRANSACTION'],
  beginSnapshot: [
    'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ',
    'START TRANSACTION WITH CONSISTENT SNAPSHOT',
  ],
  concurrency: () => 'many writers',
  implicitEffect(statement) {
    if (commitsImplicitly(statement)) return 'commits';
    // A procedure or a dynamic statement may commit without saying so.
    const isOpaque =
      statement.kind === 'other' &&
      (/^(CALL|EXECUTE|BEGIN|XA|IF|CASE|LOOP|WHILE|REPEAT|FOR)$/.test(verbOf(statement)) ||
        statement.tokens[1]?.text === ':');
    return isOpaque ? 'may commit' : undefined;
  },
  afterFailure: (statement, error) =>
    statement?.kind === 'commit' ||
    classifyError(error) === 'rolled back' ||
    errorNumberOf(error) === RECORD_CHANGED
      ? 'ended'
      : 'usable',
  // Which errors end a transaction depends on the version and on settings. Both servers refuse this inside one.
  stillInTransaction: (session) =>
    session.run('SET TRANSACTION READ WRITE').then(
      () => false,
      (error: Error) => errorNumberOf(error) === TRANSACTION_IN_PROGRESS || Promise.reject(error),
    ),
  // The drivers' own errors have no number, a negative one, or one from 45000 up.
  isUnanswered(error) {
    const number = errorNumberOf(error);
    return (
      errorField(error, 'fatal') === true ||
      (!(number > 0 && number < 45000) && /TIMEOUT|LOST|RESET/.test(String(errorField(error, 'code'))))
    );
  },
  probe: (_session, query) => query(),
  setLockTimeout: (session, milliseconds) => setVariables(session, lockTimeouts(milliseconds)),
  // In the bundle, it is loaded when it is first read.
  get underTest() {
    return mysqlUnderTest;
  },
};
