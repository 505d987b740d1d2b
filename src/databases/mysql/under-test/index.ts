import type { UnderTest } from '../../../contracts/under-test';
import { errorField } from '../../../errors';
import { hasKeywords, verbOf, type Statement } from '../../../sql/statements';
import { errorNumberOf, TRANSACTION_IN_PROGRESS } from '../errors';
import { MysqlFollower } from './follower';

/** Not in a transaction (1179, 1192), XA (1399, 1400), and settings of the binary log (1679, 1685, 1694, 1766, 1929, 1953). */
const REFUSALS = new Set([
  TRANSACTION_IN_PROGRESS,
  1179,
  1192,
  1399,
  1400,
  1679,
  1685,
  1694,
  1766,
  1929,
  1953,
]);
const INCOMPLETE_ROLLBACK = 1196;

/** Neither a trigger nor a function may commit, so these cannot. Of any other statement the server is asked. */
const STAYS_INSIDE = /^(SELECT|INSERT|REPLACE|UPDATE|DELETE|DO|SHOW|EXPLAIN|DESCRIBE|DESC|VALUES|TABLE)$/;

const SETS_AUTOCOMMIT = /(?<=SET\s+|,\s*)(SESSION\s+|LOCAL\s+|@@(SESSION\.)?)?autocommit\s*=\s*'?\w+'?/i;

const isSetting = (statement: Statement): boolean =>
  verbOf(statement) === 'USE' ||
  (verbOf(statement) === 'SET' &&
    !/^(STATEMENT|PASSWORD|DEFAULT|RESOURCE)$/.test(statement.tokens[1]?.keyword ?? ''));

/** A function may write, wherever it is called. */
const mayCallRoutine = ({ tokens }: Statement): boolean => tokens.some(({ kind }) => kind === 'group');

export const mysqlUnderTest: UnderTest = {
  follow: (session) => new MysqlFollower(session),
  mayEndTransaction: ({ statements }) =>
    statements.some(
      (statement) =>
        !STAYS_INSIDE.test(verbOf(statement)) &&
        (!isSetting(statement) || /autocommit|password/i.test(statement.sql)),
    ),
  needsNoTransaction: (error) => REFUSALS.has(errorNumberOf(error)),
  isMaintenance: (statement) =>
    /^(ANALYZE|CHECK|OPTIMIZE)$/.test(verbOf(statement)) &&
    hasKeywords({ tokens: statement.tokens.slice(1, 3) }, 'TABLE'),
  formInHook: (statement) =>
    isSetting(statement) && SETS_AUTOCOMMIT.test(statement.sql)
      ? statement.sql.replace(SETS_AUTOCOMMIT, 'sql_notes = @@sql_notes')
      : undefined,
  readHasEffect: ({ sql }) => sql.includes(':='),
  isSetting,
  survivesRollback: (statement) =>
    (isSetting(statement) && !mayCallRoutine(statement)) ||
    /^(PREPARE|DEALLOCATE)$/.test(verbOf(statement)) ||
    (statement.kind === 'ddl' && !hasKeywords(statement, 'SELECT')) ||
    (/^(SELECT|DO)$/.test(verbOf(statement)) &&
      /^(GET|RELEASE)_LOCK$/.test(statement.tokens[1]?.keyword ?? '')),
  async leftRows(session, { native }) {
    if (!errorField(native, 'warningStatus')) return false;
    const warnings = await session.rows<{ Code: unknown }>('SHOW WARNINGS');
    return warnings.some(({ Code }) => Number(Code) === INCOMPLETE_ROLLBACK);
  },
};
