import { randomUUID } from 'node:crypto';
import { warn } from '../errors';
import { instanceStateOf } from '../instance-state-of';
import type { CatalogueCache } from '../instance/catalogue-cache';
import { withAppSession } from '../instance/open-session';
import { timeoutError } from '../instance/timeout-errors';
import type { Table } from '../schema/table';
import { tableSelectors, type SequelizeOrModels } from '../sequelize/argument-checks';
import { requireTables, type TableSelector } from '../session/model-tables';
import type { Session } from '../session/session';
import { restoring, transact, withLockTimeout } from '../session/transact';
import { TriggerSwitch } from '../session/trigger-switch';
import { Deadline, DEFAULT_TIMEOUT } from '../support/clock';
import { checkOptions, duration, flag } from '../support/options';
import { countRows, emptyTables, requireAllRowsVisible, type TableCount } from './empty-tables';
import { MigrationHistory } from './migration-history';
import { cleanFailed } from './rights';
import { type GuardOptions, requireTestDatabase } from './test-database-guard';

export interface ResetOptions extends GuardOptions {
  /** Models, table names or patterns that keep their rows. */
  except?: readonly TableSelector[];
  /** The emptied tables count their ids from the start again. */
  restartIds?: boolean;
  /** `false` keeps the app's triggers from firing. */
  triggers?: boolean;
  /** How long to wait for a lock or a connection, in milliseconds. Default 3000. */
  timeout?: number;
}

const countersIn = ({ columns }: Table): string[] => columns.flatMap(({ counter }) => counter ?? []);

/** With `seederStorage: 'sequelize'`, sequelize-cli notes which seeders have run, and does not run those again. */
async function warnOfLostSeeds(session: Session, history: Table[], removed: TableCount[]): Promise<void> {
  if (removed.every(({ rows }) => rows === 0)) return;
  const [marked] = (await countRows(session, history)).filter(({ rows }) => rows > 0);
  if (!marked) return;
  warn(
    'SEEDS_REMOVED',
    `The reset has removed rows that seeders may have written, but "${marked.table}" still marks those seeders as run, so db:seed:all will skip them. ` +
      `Empty "${marked.table}" before you seed again, or list it in options.except together with the seeded tables.`,
  );
}

async function reset(
  session: Session,
  catalogues: CatalogueCache,
  history: MigrationHistory,
  { except = [], restartIds, triggers }: ResetOptions,
): Promise<TableCount[]> {
  const { dialect } = session;
  const catalogue = await catalogues.complete(session);
  const excepted = requireTables(session, catalogue, except, 'options.except');
  const tables = history.dataTables(catalogue).filter((table) => !excepted.includes(table));
  requireAllRowsVisible(tables, true);
  if (restartIds) await dialect.counters.checkRightToRestart?.(session, tables);
  const empty = async (): Promise<TableCount[]> => {
    const found = await countRows(session, tables);
    await emptyTables(session, catalogue, tables, 'Spare both tables, or neither.');
    return found;
  };
  const triggerSwitch = new TriggerSwitch(session);
  // `emptyTables` checks the references itself. SQLite would check them row by row, with a scan for each where there is no index.
  const counts = await restoring(await dialect.foreignKeys.turnOff?.(session), () =>
    triggerSwitch.around(() =>
      transact(session, () => triggerSwitch.without(triggers === false ? tables : [], empty)),
    ),
  );
  if (restartIds) {
    const restarted = new Set(tables.flatMap(countersIn));
    await dialect.counters.restart(session, tables);
    // An excepted table may share its counter with an emptied one.
    await dialect.counters.advance(
      session,
      excepted.filter((table) => countersIn(table).some((name) => restarted.has(name))),
    );
  }
  await warnOfLostSeeds(
    session,
    catalogue.tables.filter((table) => history.holds('seeder', table) && !excepted.includes(table)),
    counts,
  );
  return counts;
}

/**
 * Empties every table but migration history and those of extensions. It works only on a test database.
 *
 * @example
 * await resetDatabase(db, { except: [Country], restartIds: true });
 */
export async function resetDatabase(
  db: SequelizeOrModels,
  options: ResetOptions = {},
): Promise<TableCount[]> {
  const instance = instanceStateOf('resetDatabase', db);
  checkOptions('resetDatabase', options, {
    except: tableSelectors,
    restartIds: flag,
    triggers: flag,
    timeout: duration,
    dangerouslyAllowAnyDatabase: flag,
  });
  const history = await MigrationHistory.of(instance.db);
  const deadline = new Deadline(options.timeout ?? DEFAULT_TIMEOUT);
  return withAppSession(instance, { deadline, uuid: randomUUID() }, async (session) => {
    try {
      await requireTestDatabase(session, 'resetDatabase', options);
      return await withLockTimeout(session, deadline, () =>
        reset(session, instance.catalogues, history, options),
      );
    } catch (error) {
      if (session.dialect.classifyError(error) === 'lock')
        throw timeoutError(instance, deadline, 'a lock', error);
      throw cleanFailed(session.dialect, error, 'Could not reset the database.');
    }
  });
}
