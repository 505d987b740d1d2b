import type { Deleting } from '../../contracts/deleting';
import type { SqlRunner } from '../../contracts/sql-runner';
import { restoring, transactWith } from '../../session/transact';
import { byKey } from './by-key';
import { mysqlCatalogue } from './catalogue';
import { errorNumberOf } from './errors';
import { mysqlForeignKeys } from './foreign-keys';
import { isMariadbServer } from './server';
import { lockTimeouts } from './settings';
import { mysqlTransactions } from './transactions';

const LONGEST_BLOCK = 2 ** 20;

/**
 * A foreign key (1217, 1451), a race (1020, 1213), a changed schema (1054, 1146), a right (1142, 1143),
 * a trigger (1644), or a `sql_mode` that has another syntax for blocks (1064).
 */
const NEEDS_CHECKS = new Set([1217, 1451, 1020, 1213, 1054, 1146, 1142, 1143, 1644, 1064]);

async function deleteOneByOne(session: SqlRunner, deletes: string[], milliseconds: number): Promise<void> {
  const send = (): Promise<void> => session.script(deletes);
  await restoring(await mysqlTransactions.setLockTimeout(session, milliseconds), () =>
    deletes.length === 1 ? send() : transactWith(session, mysqlTransactions.begin, send),
  );
}

/** The drivers wait for each statement, but MariaDB takes a whole block as one. It must fit a packet. */
async function deleteInOneBlock(session: SqlRunner, deletes: string[], milliseconds: number): Promise<void> {
  const body = deletes.join('; ');
  if (body.length > LONGEST_BLOCK) return deleteOneByOne(session, deletes, milliseconds);
  const timeouts = Object.entries(lockTimeouts(milliseconds)).map(
    ([name, seconds]) => `${name} = ${seconds}`,
  );
  await session.runBlock(
    `SET STATEMENT ${timeouts.join(', ')} FOR BEGIN NOT ATOMIC
      DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN ROLLBACK; RESIGNAL; END;
      START TRANSACTION; ${body}; COMMIT;
    END`,
  );
}

export const mysqlDeleting: Deleting = {
  deleteRows: (table, condition, keys) => `DELETE ${table.sql} FROM ${byKey(table, condition, keys)}`,
  deleteCopies: (table, condition, count) => `DELETE FROM ${table.sql} WHERE ${condition} LIMIT ${count}`,
  lockRows: (session, table, condition, keys) =>
    session.rows(`SELECT count(*) FROM ${byKey(table, condition, keys)} FOR UPDATE`),
  async deleteQuickly(session, steps, { catalogue, deadline }) {
    // A guard holds only with its rows locked, and a cycle needs the checks off.
    if (steps.some(({ cyclic, mustFindNothing }) => cyclic || mustFindNothing.length > 0))
      return 'needs checks';
    if ((await mysqlCatalogue.schemaVersion(session)) !== catalogue.version) return 'needs checks';
    const deletes = steps.flatMap((step) => step.deletes);
    try {
      await ((await isMariadbServer(session)) ? deleteInOneBlock : deleteOneByOne)(
        session,
        deletes,
        deadline.remaining,
      );
      return 'done';
    } catch (error) {
      if (NEEDS_CHECKS.has(errorNumberOf(error))) return 'needs checks';
      throw error;
    }
  },
  async emptyTables(session, groups) {
    await mysqlForeignKeys.writeTogether(
      session,
      groups.flat().map(({ sql }) => `DELETE FROM ${sql}`),
    );
  },
};
