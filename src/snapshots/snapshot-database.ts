import { instanceStateOf } from '../instance-state-of';
import { tableSelectors, type SequelizeOrModels } from '../sequelize/argument-checks';
import type { TableSelector } from '../session/model-tables';
import { DEFAULT_TIMEOUT } from '../support/clock';
import { checkOptions, duration } from '../support/options';
import { databaseChangedError, ROWS_FOR_ERROR } from './database-changed-error';
import { DatabaseReader } from './database-reader';
import { withReadingConnection } from './reading-connection';
import { byTableName, type RowChange, sortedChanges } from './row-changes';
import type { TableDifference } from './table-comparison';

export interface SnapshotOptions {
  /** Models, table names or patterns that are neither read nor compared. */
  ignore?: readonly TableSelector[];
  /** How long to wait for a lock or a connection, in milliseconds. Default 3000. */
  timeout?: number;
}

/** What a database held at one time. Each call compares with that time, and not with the call before. */
export interface DatabaseSnapshot {
  /** The rows that differ now, by table name and then by key. */
  changes: () => Promise<RowChange[]>;
  /** Throws `DATABASE_CHANGED` if any row differs. */
  verify: () => Promise<void>;
}

/**
 * Notes what every table holds, to tell later what has changed, whoever changed it. It only reads.
 *
 * @example
 * const snapshot = await snapshotDatabase(db, { ignore: ['sessions'] });
 * await signUp('ann');
 * expect(await snapshot.changes()).toMatchObject([{ table: 'users', action: 'insert' }]);
 */
export async function snapshotDatabase(
  db: SequelizeOrModels,
  options: SnapshotOptions = {},
): Promise<DatabaseSnapshot> {
  const instance = instanceStateOf('snapshotDatabase', db);
  checkOptions('snapshotDatabase', options, { ignore: tableSelectors, timeout: duration });
  const { dialect } = instance;
  const { ignore, timeout = DEFAULT_TIMEOUT } = options;
  const reader = new DatabaseReader(instance, { ignore, timeout });
  const { image } = await withReadingConnection(instance, { timeout }, (reading) => reader.inspect(reading));
  const compare = (limit: number): Promise<TableDifference[]> =>
    withReadingConnection(instance, { timeout }, (reading) => reader.compare(reading, { image }, limit));
  return {
    async changes() {
      const differences = await compare(Infinity);
      return byTableName(differences).flatMap((difference) =>
        sortedChanges(dialect, difference).map(({ change }) => change),
      );
    },
    async verify() {
      const differences = await compare(ROWS_FOR_ERROR);
      if (differences.length > 0)
        throw databaseChangedError(dialect, differences, 'the snapshot', 'changes() lists every row.');
    },
  };
}
