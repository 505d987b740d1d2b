import { randomUUID } from 'node:crypto';
import type { ChangeDetection } from '../../contracts/change-detection';
import type { SqlRunner } from '../../contracts/sql-runner';
import type { ResultRow } from '../../sequelize/driver';
import type { Connection } from '../../sequelize/internals';
import { readTuple, tupleList } from '../../session/select-exact';
import { getOrCreate } from '../../support/collections';
import { isAlreadyInTransaction } from './errors';
import { sqliteTransactions } from './transactions';
import { exactOf, sqliteValues } from './values';

/** The counters of two connections have nothing to do with each other. */
const connectionIds = new WeakMap<Connection, string>();

// The first two count other connections' commits and changes to the schema, the last this connection's writes.
const CHANGE_COUNTERS = `SELECT data_version || '/' || schema_version || '/' || total_changes()
  FROM pragma_data_version, pragma_schema_version`;

/** No function tells. One script, so that none of the app's statements gets between the two. */
async function isInTransaction(session: SqlRunner): Promise<boolean> {
  if (session.inTransaction) return true;
  try {
    await session.script(['BEGIN', 'COMMIT']);
    return false;
  } catch (error) {
    if (isAlreadyInTransaction(error)) return true;
    throw error;
  }
}

export const sqliteChangeDetection: ChangeDetection = {
  transactionsHideCommits: false,
  checksumsFollowContent: false,

  // No transaction: the app shares this connection, and its statements would become part of it.
  beginReading: (session, timeout) => sqliteTransactions.setLockTimeout(session, Math.ceil(timeout)),

  holdsAppData: () => true,
  unreadable: () => Promise.resolve([]),

  // SQLite has no hash function, and can only say that nothing at all was written.
  async checksums(session, tables) {
    const id = getOrCreate(connectionIds, session.connection, () => randomUUID());
    const counters = await session.value(CHANGE_COUNTERS);
    // A rollback would change rows, and no counter.
    const checksum = (await isInTransaction(session)) ? undefined : `${id}/${counters}`;
    return tables.map(() => checksum);
  },

  // Each page starts after the last row of the one before, which needs no temporary table and so no right to write.
  async *pages(session, { columns, name, rowid, key }, size) {
    // A temporary table of the same name would come first.
    const from = `main.${sqliteValues.quote(name)}`;
    const order = rowid ? [rowid] : key.map(({ sql }) => `${sql} COLLATE BINARY`);
    const values = tupleList(columns.map(({ sql }) => exactOf(sql)));
    if (order.length === 0) {
      yield await session.rows<ResultRow>(`SELECT ${values} FROM ${from}`);
      return;
    }
    const select = `SELECT ${values}, ${tupleList(order.map(exactOf), 'tidy_order_')} FROM ${from} AS source`;
    // Qualified, since a column may have the name of one of our aliases.
    const terms = order.map((term) => `source.${term}`).join(', ');
    for (let condition = ''; ;) {
      const limit = size();
      const rows = await session.rows<ResultRow>(`${select} ${condition} ORDER BY ${terms} LIMIT ${limit}`);
      yield rows;
      const last = rows[limit - 1];
      if (!last) return;
      condition = `WHERE (${terms}) > (${readTuple(last, order.length, 'tidy_order_').join(', ')})`;
    }
  },
};
