export { TidyError, type TidyErrorCode } from './errors';
export type { Cleaner, CleanerOptions } from './tracking/cleaner';
export {
  trackCreated,
  type CreatedCleaner,
  type PendingRow,
  type TrackCreatedOptions,
} from './tracking/created/track-created';
export { loadFixtures } from './fixtures/load-fixtures';
export type { FixtureFormat, FixtureSource, LoadOptions, TemplateOptions } from './fixtures/options';
export type { FixtureRow, Fixtures } from './fixtures/result';
export { trackInTransaction } from './tracking/transaction/track-in-transaction';
export { withRollback } from './tracking/transaction/with-rollback';
