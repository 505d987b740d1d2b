import type { ChangeDetection } from '../../contracts/change-detection';
import type { Reading } from '../../contracts/reading';
import type { SqlRunner } from '../../contracts/sql-runner';
import { type Column, OWN_PREFIX, type Table, writableColumns } from '../../schema/table';
import { tupleList } from '../../session/select-exact';
import { restoring } from '../../session/transact';
import { bestEffort } from '../../support/best-effort';
import { sumRowHashes } from '../shared/table-checksums';
import { classifyError, errorNumberOf, NO_SUCH_TABLE, TRANSACTION_IN_PROGRESS } from './errors';
import { NO_SELECT_LIMIT, setVariables } from './settings';
import { mysqlTransactions } from './transactions';
import { mysqlValues } from './values';

/** A string function gives null for a result above `max_allowed_packet`, which these types can reach. */
const isLong = ({ type, kind }: Column): boolean =>
  /text|blob|json/.test(type) || (kind === 'binary' && !type.includes('binary'));

const digestOf = ({ sql }: Column): string => `SHA2(${sql}, 256)`;

function hashOfRow(table: Table): string {
  const values = writableColumns(table).map(
    (column) => `CAST(QUOTE(${isLong(column) ? digestOf(column) : mysqlValues.exact(column)}) AS BINARY)`,
  );
  return `CAST(CONV(LEFT(SHA2(CONCAT_WS(',', ${values.join(', ') || "''"}), 256), 16), 16, 10) AS UNSIGNED)`;
}

/** False if the connection is in a transaction, which `START TRANSACTION` would commit. */
async function beginUnlessInTransaction(session: SqlRunner): Promise<boolean> {
  if (session.inTransaction) return false;
  try {
    await session.script(mysqlTransactions.beginSnapshot);
    return true;
  } catch (error) {
    if (errorNumberOf(error) === TRANSACTION_IN_PROGRESS) return false;
    throw error;
  }
}

/** Asks for `*`, because the catalogue does not list the columns that the role has no right to. */
async function isDenied(session: SqlRunner, table: string): Promise<boolean> {
  try {
    await session.rows(`SELECT * FROM ${table} LIMIT 0`);
    return false;
  } catch (error) {
    if (classifyError(error) === 'privilege') return true;
    if (errorNumberOf(error) === NO_SUCH_TABLE) return false;
    throw error;
  }
}

export const mysqlChangeDetection = (reading: Reading): ChangeDetection => ({
  transactionsHideCommits: true,
  checksumsFollowContent: true,

  async beginReading(session, timeout) {
    const restore = await setVariables(session, {
      time_zone: "'+00:00'",
      character_set_results: "'utf8mb4'",
      sql_select_limit: NO_SELECT_LIMIT,
      lock_wait_timeout: Math.ceil(timeout / 1000),
    });
    try {
      const hasBegun = await beginUnlessInTransaction(session);
      return () => restoring(restore, async () => hasBegun && session.run('ROLLBACK'));
    } catch (error) {
      await bestEffort('put settings back', restore());
      throw error;
    }
  },

  // A table of another database is in the catalogue because a model names that database.
  holdsAppData: () => true,

  async unreadable(session, tables) {
    const denied: Table[] = [];
    for (const table of tables) if (await isDenied(session, table.sql)) denied.push(table);
    return denied;
  },

  // Only a role that may read the whole database is told that a table is not there.
  mayOverlookTables: (session) => isDenied(session, `${OWN_PREFIX}_no_such_table`),

  // Not CHECKSUM TABLE, whose sum of CRCs can stay the same when two rows swap values.
  checksums: (session, tables) => sumRowHashes(session, tables, hashOfRow),

  pages(session, { columns, from }, size) {
    const list = columns.map((column) =>
      isLong(column)
        ? `coalesce(${mysqlValues.exact(column)}, ${digestOf(column)})`
        : mysqlValues.exact(column),
    );
    return reading.pages(session, `SELECT ${tupleList(list)} FROM ${from}`, size);
  },
});
