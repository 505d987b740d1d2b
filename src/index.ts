export { TidyError, type TidyErrorCode } from './errors';

export type { Cleaner, CleanerOptions } from './tracking/cleaner';
export {
  trackCreated,
  type CreatedCleaner,
  type PendingRow,
  type TrackCreatedOptions,
} from './tracking/created/track-created';
export {
  trackChanges,
  type ChangesCleaner,
  type TrackChangesOptions,
} from './tracking/changes/track-changes';
export { recoverChanges, type RecoverOptions, type Recovery } from './tracking/changes/recover-changes';
export type { PendingChange } from './tracking/changes/journal';
export { trackInTransaction } from './tracking/transaction/track-in-transaction';
export { withRollback } from './tracking/transaction/with-rollback';

export { loadFixtures } from './fixtures/load-fixtures';
export type { FixtureFormat, FixtureSource, LoadOptions, TemplateOptions } from './fixtures/options';
export type { FixtureRow, Fixtures } from './fixtures/result';
export { dumpFixtures, type DumpedTable, type DumpOptions } from './fixtures/dump/dump-fixtures';
export { resetDatabase, type ResetOptions } from './database/reset-database';
export type { TableCount } from './database/emptying';

export {
  defineFactory,
  type Factory,
  type FactoryContext,
  type FactoryOptions,
  type Overrides,
} from './factories/define-factory';
export { saveAll, type SaveOptions } from './factories/save-all';
