import type { Deleting } from '../../contracts/deleting';
import type { SqlRunner } from '../../contracts/sql-runner';
import { restoring, transactWith } from '../../session/transact';
import { deleteByKeys, deleteByKeysInBlock, keyLiterals, sourcesOf } from './by-key';
import { mysqlCatalogue } from './catalogue';
import { mysqlForeignKeys } from './foreign-keys';
import { asOneBlock, outcomeOf } from './one-block';
import { lockTimeouts } from './settings';
import { mysqlTransactions } from './transactions';

const deleteRows: Deleting['deleteRows'] = (rows) => deleteByKeys(rows.table, keyLiterals(rows));

async function deleteOneByOne(session: SqlRunner, deletes: string[], milliseconds: number): Promise<void> {
  const send = (): Promise<void> => session.script(deletes);
  await restoring(await mysqlTransactions.setLockTimeout(session, milliseconds), () =>
    deletes.length === 1 ? send() : transactWith(session, mysqlTransactions.begin, send),
  );
}

export const mysqlDeleting: Deleting = {
  deleteRows,
  deleteCopies: (table, condition, count) => `DELETE FROM ${table.sql} WHERE ${condition} LIMIT ${count}`,
  async lockRows(session, rows) {
    for (const source of sourcesOf(rows)) await session.rows(`SELECT count(*) FROM ${source} FOR UPDATE`);
  },
  async deleteQuickly(session, steps, { catalogue, deadline }) {
    // A guard holds only with its rows locked, and a cycle needs the checks off.
    if (steps.some(({ cyclic, mustFindNothing }) => cyclic || mustFindNothing.length > 0))
      return 'needs checks';
    if ((await mysqlCatalogue.schemaVersion(session)) !== catalogue.version) return 'needs checks';
    const all = steps.flatMap((step) => step.rows);
    const statements = all.flatMap((rows) => deleteByKeysInBlock(rows.table, keyLiterals(rows)));
    const block = await asOneBlock(session, statements, { settings: lockTimeouts(deadline.remaining) });
    return outcomeOf(
      block ? session.runBlock(block) : deleteOneByOne(session, all.flatMap(deleteRows), deadline.remaining),
    );
  },
  async emptyTables(session, groups) {
    await mysqlForeignKeys.writeTogether(
      session,
      groups.flat().map(({ sql }) => `DELETE FROM ${sql}`),
    );
  },
};
