import { TidyError } from '../errors';
import { projectPackage } from '../sequelize/project-packages';
import { sharedByCopies } from '../support/shared-by-copies';
import type { PendingRow } from '../trackers/created/options';
import { type PendingClaim, startClaim } from './copy/pending-claim';
import { pointEnvironment } from './environment';
import { redirectInstances } from './redirect';
import { publish, published } from './template/prepare-apart';
import { redirectThreads } from './threads';
import type * as WorkerModule from './worker';

type Worker = WorkerModule.Worker;

/** Undoes what the running test has written so far. The runner's entry calls it after each test. */
export interface CurrentCleaner {
  (): Promise<void>;
  /** What `clean()` would undo. */
  pending: () => Promise<PendingRow[]>;
  /** Leaves the test's rows in the worker's copy, to look at them, and prints its name. */
  forget: () => Promise<void>;
}

const current = sharedByCopies<{ worker?: Worker; claim?: PendingClaim }>('worker', () => ({}));

function createWorker(): Worker {
  current.claim?.release();
  const pending = (current.claim = startClaim(published()));
  // Loaded while the thread is at work.
  // eslint-disable-next-line @typescript-eslint/no-require-imports
  const { Worker } = require('./worker') as typeof WorkerModule;
  projectPackage('sequelize');
  const claim = pending.wait();
  publish(claim.prepared);
  return new Worker(claim);
}

/** Gives this process a copy of the database, unless it has one of the current template, and points the app at it. */
export function joinAsWorker(): Worker {
  // Mocha and node:test leave it unset, and a sequelize-cli app would then open its development database.
  process.env.NODE_ENV ??= 'test';
  if (current.worker?.claim.prepared.template !== published()?.template) current.worker = undefined;
  const worker = (current.worker ??= createWorker());
  const {
    prepared: { settings },
    location,
  } = worker.claim;
  pointEnvironment(process.env, settings, location);
  redirectThreads();
  redirectInstances({ addresses: settings.addresses, location }, (db) => worker.include(db));
  return worker;
}

async function withWorker<T>(work: (worker: Worker) => Promise<T>): Promise<T> {
  if (current.worker) return work(current.worker);
  throw new TidyError('TRACKER_STOPPED', 'This process runs no tests, and so has no database to clean.');
}

export const currentCleaner: CurrentCleaner = Object.assign(() => withWorker((worker) => worker.clean()), {
  pending: () => withWorker((worker) => worker.pending()),
  forget: () => withWorker((worker) => worker.forget()),
});
