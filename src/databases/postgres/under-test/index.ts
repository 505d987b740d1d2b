import type { UnderTest } from '../../../contracts/under-test';
import { hasKeywords, inside, isSetting, verbOf, type Statement } from '../../../sql/statements';
import { sqlStateOf } from '../errors';
import { PostgresFollower } from './follower';

/** It cannot run in a transaction block; it commits in a procedure; it uses an enum value that is not committed. */
const REFUSALS = new Set(['25001', '2D000', '55P04']);

/** The word only spares other connections a wait. `REFRESH` takes it in a transaction too. */
function withoutConcurrently(statement: Statement): string | undefined {
  const { sql, tokens } = statement;
  const verb = verbOf(statement);
  const applies =
    verb === 'REINDEX' ||
    (/^(CREATE|DROP)$/.test(verb) && hasKeywords(statement, 'INDEX CONCURRENTLY')) ||
    (verb === 'ALTER' && hasKeywords(statement, 'DETACH PARTITION'));
  const word = applies ? tokens.find(({ keyword }) => keyword === 'CONCURRENTLY') : undefined;
  if (word) return sql.slice(0, word.start) + sql.slice(word.end);
  const options = verb === 'REINDEX' && tokens[1]?.kind === 'group' ? tokens[1] : undefined;
  return options && hasKeywords({ tokens: inside(statement, options) }, 'CONCURRENTLY')
    ? sql.slice(0, options.start) + sql.slice(options.end)
    : undefined;
}

export const postgresUnderTest: UnderTest = {
  follow: (session) => new PostgresFollower(session),
  // Inside a transaction block no routine can commit, and the answer names each statement that ran.
  mayEndTransaction: () => false,
  preparesCommit: (statement) =>
    hasKeywords(statement, 'PREPARE TRANSACTION') && statement.tokens[2]?.kind === 'string',
  showsEnd: ({ results }) => results.some(({ command }) => command === 'COMMIT' || command === 'ROLLBACK'),
  needsNoTransaction: (error) => REFUSALS.has(sqlStateOf(error)),
  isMaintenance: (statement) =>
    verbOf(statement) === 'VACUUM' ||
    (verbOf(statement) === 'CLUSTER' && statement.tokens.length === 1) ||
    (verbOf(statement) === 'REINDEX' &&
      statement.tokens.slice(1, 3).some(({ keyword }) => /^(SCHEMA|DATABASE)$/.test(keyword))),
  // Every write takes such a lock, and a rollback to a savepoint lets go of it.
  holdsWrites: async (session) =>
    (await session.value(
      `SELECT 1 FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = 'RowExclusiveLock' LIMIT 1`,
    )) !== undefined,
  transactionalForm: withoutConcurrently,
  forgetRows: 'DISCARD SEQUENCES',
  // What else it discards may belong to another loan of the one connection.
  formInHook: (statement) =>
    hasKeywords(statement, 'DISCARD ALL') ? 'SET SESSION AUTHORIZATION DEFAULT; RESET ALL' : undefined,
  isSetting: (statement) =>
    isSetting(statement) || (verbOf(statement) === 'SELECT' && hasKeywords(statement, 'SET_CONFIG')),
  survivesRollback: (statement) =>
    /^(PREPARE|DEALLOCATE)$/.test(verbOf(statement)) ||
    (verbOf(statement) === 'SELECT' &&
      /^PG_(TRY_)?ADVISORY_(UN)?LOCK(_SHARED|_ALL)?$/.test(statement.tokens[1]?.keyword ?? '')),
};
