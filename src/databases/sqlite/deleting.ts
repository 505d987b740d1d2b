import type { Deleting } from '../../contracts/deleting';
import { errorField, messageOf } from '../../errors';
import { bestEffort } from '../../support/best-effort';
import { sqliteForeignKeys } from './foreign-keys';

const deleteRows: Deleting['deleteRows'] = ({ table, condition }) => [
  `DELETE FROM ${table.sql} WHERE ${condition}`,
];

/** RAISE works only in triggers, but the absolute value of the lowest integer overflows anywhere. */
const failIf = (condition: string): string => `SELECT abs(-9223372036854775807 - (${condition}))`;

/** A guard of ours, a constraint, or a changed schema. */
const needsChecks = (error: unknown): boolean =>
  errorField(error, 'code') === 'SQLITE_CONSTRAINT' ||
  /integer overflow|no such (table|column)|foreign key mismatch/.test(messageOf(error));

export const sqliteDeleting: Deleting = {
  deleteRows,
  deleteCopies: ({ sql, rowid }, condition, count) =>
    `DELETE FROM ${sql} WHERE ${rowid} IN (SELECT ${rowid} FROM ${sql} WHERE ${condition} ORDER BY ${rowid} DESC LIMIT ${count})`,
  lockRows: () => Promise.resolve(),
  async deleteQuickly(session, steps, { catalogue, deadline }) {
    const restoreTimeout = `PRAGMA busy_timeout = ${await session.value<number>('PRAGMA busy_timeout')}`;
    try {
      await session.script([
        `PRAGMA busy_timeout = ${deadline.remaining}`,
        'BEGIN IMMEDIATE',
        failIf(`(SELECT schema_version FROM pragma_schema_version) <> ${catalogue.version}`),
        // The end of the transaction turns this off again.
        ...(steps.some(({ cyclic }) => cyclic) ? ['PRAGMA defer_foreign_keys = 1'] : []),
        ...steps.flatMap(({ mustFindNothing, rows }) => [
          ...mustFindNothing.map((query) => failIf(`EXISTS (${query})`)),
          ...rows.flatMap(deleteRows),
        ]),
        'COMMIT',
        restoreTimeout,
      ]);
      return 'done';
    } catch (error) {
      await bestEffort('roll back', session.script([restoreTimeout, 'ROLLBACK']));
      if (needsChecks(error)) return 'needs checks';
      throw error;
    }
  },
  async emptyTables(session, groups) {
    await sqliteForeignKeys.writeTogether(
      session,
      groups.flat().map(({ sql }) => `DELETE FROM ${sql}`),
    );
  },
};
