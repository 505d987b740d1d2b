import type { ForeignKeyChecks } from '../../contracts/foreign-keys';
import { messageOf } from '../../errors';
import { restoring } from '../../session/transact';
import { setPragma } from './settings';

export const sqliteForeignKeys: ForeignKeyChecks = {
  writeTogether: async (session, statements) =>
    restoring(await setPragma(session, 'defer_foreign_keys', 1), async () => {
      // One by one: a script would hide all but its first statement from the trackers.
      for (const sql of statements) await session.run(sql);
    }),
  // The other pragma does nothing inside a transaction. Turning this one off again drops the count of violations.
  async allowDangling(session) {
    const restore = await setPragma(session, 'defer_foreign_keys', 1);
    return () => session.run('PRAGMA defer_foreign_keys = 0').then(restore);
  },
  isViolation: (error) => messageOf(error).includes('FOREIGN KEY constraint failed'),
  turnOff: (session) => setPragma(session, 'foreign_keys', 0),
};
