import { randomUUID } from 'node:crypto';
import type { Sequelize } from 'sequelize';
import { asTidyError } from '../errors';
import { checkDatabase, modelsOrNames } from '../sequelize/arguments';
import { Deadline, DEFAULT_TIMEOUT } from '../support/clock';
import { checkOptions, duration, flag } from '../support/options';
import { catalogueOf } from './catalogue-cache';
import { timeoutError, withAppSession } from './connect';
import { countRows, emptyTables, type TableCount } from './emptying';
import { requireTestDatabase, type GuardOptions } from './guard';
import { dataTables, requireTable, type ModelOrName } from './models';
import type { Session } from './session';
import { patiently, restoring, transact } from './transact';

export interface ResetOptions extends GuardOptions {
  /** Models or table names that keep their rows. */
  except?: readonly ModelOrName[];
  /** The emptied tables count their ids from the start again. */
  restartIds?: boolean;
  /** How long to wait for a lock or a connection, in milliseconds. Default 3000. */
  timeout?: number;
}

async function reset(session: Session, { except = [], restartIds }: ResetOptions): Promise<TableCount[]> {
  const { dialect } = session;
  const catalogue = await catalogueOf(session.db).complete(session);
  const spared = except.map((entry) => requireTable(session, catalogue, entry, 'options.except'));
  const tables = dataTables(catalogue).filter((table) => !spared.includes(table));
  // `emptyTables` checks the references itself. SQLite would check them row by row, with a scan for each where there is no index.
  const counts = await restoring(await dialect.withoutForeignKeys?.(session), () =>
    transact(session, async () => {
      const found = await countRows(session, tables);
      await emptyTables(session, catalogue, tables, 'Spare both tables, or neither.');
      return found;
    }),
  );
  if (restartIds) {
    // A spared table may share its counter with an emptied one.
    await dialect.restartCounters(session, tables);
    await dialect.advanceCounters(session, spared);
  }
  return counts;
}

/**
 * Empties every table but migration history and those of extensions. It works only on a test database.
 *
 * @example
 * await resetDatabase(db, { except: [Country], restartIds: true });
 */
export async function resetDatabase(db: Sequelize, options: ResetOptions = {}): Promise<TableCount[]> {
  checkDatabase('resetDatabase', db);
  checkOptions('resetDatabase', options, {
    except: modelsOrNames,
    restartIds: flag,
    timeout: duration,
    dangerouslyAllowAnyDatabase: flag,
  });
  const deadline = new Deadline(options.timeout ?? DEFAULT_TIMEOUT);
  return withAppSession(db, { deadline, uuid: randomUUID() }, async (session) => {
    try {
      await requireTestDatabase(session, 'resetDatabase', options);
      return await patiently(session, deadline, () => reset(session, options));
    } catch (error) {
      if (session.dialect.classify(error) === 'lock') throw timeoutError(db, deadline, 'a lock', error);
      throw asTidyError(error, 'CLEAN_FAILED', 'Could not reset the database');
    }
  });
}
