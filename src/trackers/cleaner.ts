import { TidyError } from '../errors';
import { Mutex } from '../support/mutex';
import type { Verifier } from './verifier';

/**
 * Undoes all that the test did since the last `clean()` or `keep()`. Tracking goes on.
 *
 * @example
 * afterEach(clean);
 * afterAll(clean.stop);
 */
export interface Cleaner {
  (): Promise<void>;
  /**
   * Makes what exists now survive `clean()`. The result undoes that layer, and all after it.
   *
   * @example
   * beforeAll(async () => {
   *   await loadFixtures(db, 'catalogue');
   *   undoCatalogue = await clean.keep();
   * });
   * afterAll(() => undoCatalogue());
   */
  keep: () => Promise<() => Promise<void>>;
  /** Undoes every layer, then takes every hook and patch off the Sequelize instance. */
  stop: () => Promise<void>;
  /** `stop()`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

export interface CleanerOptions {
  /** How long to wait for a lock, a connection or an open transaction, in milliseconds. Default 3000. */
  timeout?: number;
}

/** What a way of tracking has to provide. Calls never overlap. */
export interface Tracker {
  /** Closes the current layer and starts a new one. */
  seal(): Promise<void> | void;
  /**
   * Undoes all but the first `kept` layers. It throws if it could not, and changed nothing;
   * it returns an error if it did undo them, but has something to report.
   */
  undo(kept: number, stopping: boolean): Promise<TidyError | void>;
  detach(): Promise<void> | void;
}

/** One error that says what all of these do, with the code and cause of the first. */
export function joinProblems(problems: (TidyError | void)[]): TidyError | undefined {
  const found = problems.flatMap((problem) => problem ?? []);
  const [first, second] = found;
  if (!first || !second) return first;
  return new TidyError(first.code, found.map(({ message }) => message).join('\n'), { cause: first.cause });
}

// Node 20 has the symbol from 20.4 on.
const asyncDispose: typeof Symbol.asyncDispose =
  (Symbol as Partial<SymbolConstructor>).asyncDispose ?? (Symbol.for('Symbol.asyncDispose') as never);

/** None of the functions takes a parameter: test runners would pass a `done` callback and wait for it. */
export function createCleaner(tracker: Tracker, verifier?: Verifier): Cleaner {
  const turn = new Mutex();
  const layers: object[] = [];
  let stopped = false;

  const undo = (kept: () => number, stopping = false): Promise<void> =>
    turn.run(async () => {
      if (stopped || kept() < 0) return;
      if (verifier?.holdingBack) await verifier.holdingBack;
      const problem = await tracker.undo(kept(), stopping);
      layers.length = kept();
      if (stopping) {
        await tracker.detach();
        stopped = true;
      }
      const difference = await verifier?.undone(layers.length, stopping);
      const error = joinProblems([problem, difference]);
      if (error) throw error;
    });

  const keep = (): Promise<() => Promise<void>> =>
    turn.run(async () => {
      if (stopped)
        throw new TidyError('TRACKER_STOPPED', 'keep() was called after stop(). Make a new tracker.');
      if (verifier?.holdingBack) await verifier.holdingBack;
      await tracker.seal();
      const layer = {};
      layers.push(layer);
      await verifier?.sealed();
      return () => undo(() => layers.indexOf(layer));
    });

  const stop = (): Promise<void> => undo(() => 0, true);
  const clean = (): Promise<void> => undo(() => layers.length);
  return Object.assign(clean, { keep, stop, [asyncDispose]: stop });
}
