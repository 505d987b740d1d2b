import type { PendingChange } from '../../databases/shared/journal';
import { instanceStateOf } from '../../instance-state-of';
import type { SequelizeOrModels } from '../../sequelize/argument-checks';
import { checkOptions, flag, oneOf } from '../../support/options';
import { type Cleaner, createCleaner } from '../cleaner';
import { trackerRules } from '../options';
import { stopOnClose } from '../stop-on-close';
import { Verifier } from '../verifier';
import { ChangesTracker, type TrackChangesOptions } from './changes-tracker';

export interface ChangesCleaner extends Cleaner {
  /** The changes that `clean()` would undo, oldest first. */
  pending: () => Promise<PendingChange[]>;
  /** Leaves the pending changes in the database, to look at them. */
  forget: () => Promise<void>;
}

export function createChangesCleaner(tracker: ChangesTracker, options: TrackChangesOptions): ChangesCleaner {
  const verifier = new Verifier(tracker.instance, options);
  return Object.assign(createCleaner(tracker, verifier), {
    pending: () => tracker.pending(),
    forget: () => verifier.forgetting(() => tracker.forget()),
  });
}

/**
 * Journals every write with triggers. The cleaner puts each table back as it was, value for value.
 *
 * @example
 * const clean = trackChanges(db, { connections: 'all' });
 * beforeAll(clean); // the triggers are in place once this resolves
 * afterEach(clean);
 * afterAll(clean.stop);
 */
export function trackChanges(db: SequelizeOrModels, options: TrackChangesOptions = {}): ChangesCleaner {
  const instance = instanceStateOf('trackChanges', db);
  checkOptions('trackChanges', options, {
    ...trackerRules,
    connections: oneOf('own', 'all'),
    dangerouslyAllowAnyDatabase: flag,
  });
  const tracker = new ChangesTracker(instance, options);
  tracker.startEarly();
  const cleaner = createChangesCleaner(tracker, options);
  tracker.onDetach = stopOnClose(instance, cleaner.stop);
  return cleaner;
}
