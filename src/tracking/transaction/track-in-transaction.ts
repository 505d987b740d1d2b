import type { Sequelize } from 'sequelize';
import { checkDatabase } from '../../sequelize/arguments';
import { listenToPool } from '../../sequelize/pool';
import { DEFAULT_TIMEOUT } from '../../support/clock';
import { checkOptions, duration } from '../../support/options';
import { createCleaner, type Cleaner, type CleanerOptions } from '../cleaner';
import { TestTransaction } from './test-transaction';

/** How many of these trackers each instance has running. */
export const trackersOf = new WeakMap<Sequelize, number>();

/**
 * Runs every query of `db` in one transaction, which the cleaner rolls back. The app's own become savepoints.
 *
 * @example
 * const clean = trackInTransaction(db);
 * afterEach(clean);
 * afterAll(clean.stop);
 */
export function trackInTransaction(db: Sequelize, options: CleanerOptions = {}): Cleaner {
  checkDatabase('trackInTransaction', db);
  checkOptions('trackInTransaction', options, { timeout: duration });
  const transaction = new TestTransaction(db, {
    timeout: options.timeout ?? DEFAULT_TIMEOUT,
    ownConnection: false,
  });
  const stopListening = listenToPool(db, {
    // Sequelize names a connection after the transaction that it is for.
    lend: (acquire, request) =>
      transaction.hasEnded ? undefined : transaction.lend(acquire, request?.uuid !== undefined),
    close: () => transaction.abandon(),
  });
  trackersOf.set(db, (trackersOf.get(db) ?? 0) + 1);
  return createCleaner({
    seal: () => transaction.seal(),
    async undo(kept, stopping) {
      if (stopping) await transaction.drain();
      return transaction.undo(kept);
    },
    detach() {
      trackersOf.set(db, (trackersOf.get(db) ?? 1) - 1);
      transaction.detach();
      stopListening();
    },
  });
}
