export { TidyError, type TidyErrorCode } from './errors';

export type { Cleaner, CleanerOptions } from './trackers/cleaner';
export { trackCreated } from './trackers/created/track-created';
export type { CreatedCleaner, PendingRow, TrackCreatedOptions } from './trackers/created/options';
export { trackChanges, type ChangesCleaner } from './trackers/changes/track-changes';
export type { TrackChangesOptions } from './trackers/changes/changes-tracker';
export { recoverChanges, type RecoverOptions, type Recovery } from './trackers/changes/recover-changes';
export type { PendingChange } from './databases/shared/journal';
export {
  trackInTransaction,
  type TrackInTransactionOptions,
} from './trackers/transaction/track-in-transaction';
export { withRollback } from './trackers/transaction/with-rollback';

export { snapshotDatabase, type DatabaseSnapshot, type SnapshotOptions } from './snapshots/snapshot-database';
export type { RowChange } from './snapshots/row-changes';

export { loadFixtures } from './fixtures/load-fixtures';
export type {
  CsvOptions,
  FixtureFormat,
  FixtureSource,
  LoadOptions,
  TemplateOptions,
} from './fixtures/options';
export type { FixtureRow, Fixtures } from './fixtures/loaded-fixtures';
export { dumpFixtures, type DumpedTable, type DumpOptions } from './fixtures/dump/dump-fixtures';
export { resetDatabase, type ResetOptions } from './tables/reset-database';
export type { TableCount } from './tables/empty-tables';

export { defineFactory } from './factories/define-factory';
export type {
  BuildOptions,
  CreatedContext,
  CreateOptions,
  DefinitionContext,
  Factory,
  FactoryContext,
  FactoryOptions,
  Overrides,
  SaveOptions,
} from './factories/factory-types';
export { saveAll } from './factories/save-all';
export { checkFactories, type FactoryCheck } from './factories/check-factories';

export type { TidyConfig } from './workers/config/tidy-config';
