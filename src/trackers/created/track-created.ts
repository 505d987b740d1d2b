import { hasOnlyHooks } from '../../databases';
import { instanceStateOf } from '../../instance-state-of';
import { aTransaction, sequelizeOf, type SequelizeOrModels } from '../../sequelize/argument-checks';
import { checkOptions, oneOf } from '../../support/options';
import { createCleaner } from '../cleaner';
import { trackerRules } from '../options';
import { stopOnClose } from '../stop-on-close';
import { Verifier } from '../verifier';
import { CreatedTracker } from './created-tracker';
import { trackCreatedViaHooks } from './hooks/track-via-hooks';
import type { CreatedCleaner, TrackCreatedOptions } from './options';
import { aReportMode } from './reports';

/**
 * Records each row that is inserted through `db`. The cleaner deletes those rows, and no others.
 *
 * @example
 * const clean = trackCreated(db);
 * afterEach(clean);
 */
export function trackCreated(db: SequelizeOrModels, options: TrackCreatedOptions = {}): CreatedCleaner {
  const sequelize = sequelizeOf('trackCreated', db);
  checkOptions('trackCreated', options, {
    ...trackerRules,
    transaction: aTransaction,
    onUntracked: aReportMode,
    onChangedRows: aReportMode,
    via: oneOf('statements', 'hooks'),
  });
  if (options.via ? options.via === 'hooks' : hasOnlyHooks(sequelize))
    return trackCreatedViaHooks(sequelize, options);
  const instance = instanceStateOf('trackCreated', db);
  if (options.restartIds && options.transaction) instance.dialect.counters.checkRestartInTransaction?.();
  const tracker = new CreatedTracker(instance, options);
  const verifier = new Verifier(instance, options);
  const cleaner = createCleaner(tracker, verifier);
  tracker.onDetach = stopOnClose(instance, cleaner.stop);
  return Object.assign(cleaner, {
    pending: () => Promise.resolve(tracker.pending()),
    forget: () => verifier.forgetting(() => tracker.forget()),
    scope: <T>(work: () => T | Promise<T>) => tracker.scope(work),
  });
}
