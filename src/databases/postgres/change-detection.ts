import type { ChangeDetection } from '../../contracts/change-detection';
import type { SqlRunner } from '../../contracts/sql-runner';
import { columnList } from '../../schema/table';
import { tupleList } from '../../session/select-exact';
import { sumRowHashes } from '../shared/table-checksums';
import { postgresReading } from './reading';
import { BEGIN_READING, SET_UP_READING } from './settings';
import { postgresValues } from './values';

const READING_SAVEPOINT = 'SAVEPOINT tidy_reading';

/** The two times are the same only in the first statement of a transaction. */
const isInTransaction = async (session: SqlRunner): Promise<boolean> =>
  session.inTransaction || (await session.value('SELECT (now() <> statement_timestamp())::text')) === 'true';

export const postgresChangeDetection: ChangeDetection = {
  transactionsHideCommits: false,
  checksumsFollowContent: true,

  async beginReading(session, timeout) {
    const isNested = await isInTransaction(session);
    await session.script([
      isNested ? READING_SAVEPOINT : BEGIN_READING,
      ...SET_UP_READING,
      `SET LOCAL lock_timeout = ${Math.ceil(timeout)}`,
    ]);
    return () =>
      session.script(
        isNested ? [`ROLLBACK TO ${READING_SAVEPOINT}`, `RELEASE ${READING_SAVEPOINT}`] : ['ROLLBACK'],
      );
  },

  holdsAppData: ({ external }) => !external,

  unreadable: (_session, tables) =>
    Promise.resolve(tables.filter(({ hidesRows, denied }) => hidesRows || denied?.includes('SELECT'))),

  // By content, and not by row versions, so that a table which a cleaner has put back is not read again.
  checksums: (session, tables) =>
    sumRowHashes(session, tables, ({ columns }) => `hashtextextended(ROW(${columnList(columns)})::text, 0)`),

  pages(session, { columns, from }, size) {
    const list = tupleList(columns.map((column) => postgresValues.exact(column)));
    return postgresReading.pages(session, `SELECT ${list} FROM ${from}`, size);
  },
};
