import { TidyError } from '../../errors';
import { instanceStateOf } from '../../instance-state-of';
import type { SequelizeOrModels } from '../../sequelize/argument-checks';
import type { TableSelector } from '../../session/model-tables';
import { DEFAULT_TIMEOUT } from '../../support/clock';
import { checkOptions } from '../../support/options';
import { type Cleaner, type CleanerOptions, createCleaner, type Tracker } from '../cleaner';
import { trackerRules } from '../options';
import { stopOnClose } from '../stop-on-close';
import { Verifier, type VerifyOptions } from '../verifier';
import { TEST_TRANSACTIONS } from './shared-connection';
import { TestTransaction } from './test-transaction';

export interface TrackInTransactionOptions extends CleanerOptions, VerifyOptions {
  /** Models, table names or patterns that `verify` does not compare. They are rolled back like any other. */
  ignore?: readonly TableSelector[];
  /** After cleaning, the touched tables' counters go on from their highest id. Unsafe beside parallel workers. */
  restartIds?: boolean;
}

/**
 * Runs every query of `db` in one transaction, which the cleaner rolls back. The app's own become savepoints.
 *
 * @example
 * const clean = trackInTransaction(db);
 * afterEach(clean);
 * afterAll(clean.stop);
 */
export function trackInTransaction(db: SequelizeOrModels, options: TrackInTransactionOptions = {}): Cleaner {
  const instance = instanceStateOf('trackInTransaction', db);
  checkOptions('trackInTransaction', options, trackerRules);
  if (options.ignore && !options.verify) {
    throw new TidyError(
      'INVALID_ARGUMENT',
      'trackInTransaction: options.ignore is only for options.verify, since a rollback cannot leave a table out.',
    );
  }
  const transaction = new TestTransaction(instance, {
    timeout: options.timeout ?? DEFAULT_TIMEOUT,
    ownConnection: false,
    restartIds: options.restartIds,
  });
  const stopListening = instance.pool.listen({
    lend: (acquire, request) => (transaction.hasEnded ? undefined : transaction.lend(acquire, request)),
    close: () => transaction.abandon(),
  });
  instance.part(TEST_TRANSACTIONS).trackers++;
  const verifier = new Verifier(instance, {
    ...options,
    wantsCommits: true,
    afterReading: () => transaction.releaseIfUnused(),
  });
  const tracker: Tracker = {
    seal: () => transaction.seal(),
    async undo(kept, stopping) {
      if (stopping) await transaction.drain();
      return transaction.undo(kept);
    },
    detach() {
      instance.part(TEST_TRANSACTIONS).trackers--;
      transaction.detach();
      stopListening();
      stopVerifyingOnClose?.();
    },
  };
  const cleaner = createCleaner(tracker, verifier);
  // Abandoned first, so that closing does not wait for the app's transactions.
  const stopVerifyingOnClose =
    options.verify && stopOnClose(instance, () => transaction.abandon().then(cleaner.stop));
  return cleaner;
}
