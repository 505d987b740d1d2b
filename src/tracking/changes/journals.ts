import type { Sequelize } from 'sequelize';
import { timeoutError } from '../../database/connect';
import { dialectOf } from '../../database/dialects';
import { asTidyError, TidyError } from '../../errors';
import type { Syntax } from '../../sql/tokens';
import type { Deadline } from '../../support/clock';
import type { Journal } from './journal';
import { PostgresJournal } from './postgres/journal';
import { SqliteJournal } from './sqlite/journal';

const JOURNALS: Partial<Record<Syntax, new (db: Sequelize, run: number) => Journal>> = {
  postgres: PostgresJournal,
  sqlite: SqliteJournal,
};

export function journalFor(db: Sequelize, run: number): Journal {
  const Journal = JOURNALS[dialectOf(db).syntax];
  if (Journal) return new Journal(db, run);
  throw new TidyError(
    'UNSUPPORTED_DIALECT',
    `trackChanges and recoverChanges work on PostgreSQL and SQLite, not on ${db.getDialect()}, where cascades fire no triggers. Use trackCreated or trackInTransaction.`,
  );
}

/** Turns the database's errors into ours. */
export async function explaining<T>(db: Sequelize, deadline: Deadline, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    const failure = dialectOf(db).classify(error);
    if (failure === 'lock') throw timeoutError(db, deadline, 'a lock', error);
    if (failure !== 'privilege')
      throw asTidyError(error, 'CLEAN_FAILED', 'trackChanges failed', 'Nothing was changed.');
    throw asTidyError(
      error,
      'MISSING_PRIVILEGE',
      'trackChanges lacks a right',
      "Nothing was changed. Connect as the tables' owner, or ignore that table.",
    );
  }
}
