import { TidyError } from '../errors';

/** Work that waits only where a definition is async, and so can serve `build` as well as `create`. */
export type Steps<T> = Generator<PromiseLike<unknown>, T, unknown>;

export const isPromise = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';

/** A promise only if a step has to wait. */
export function runSteps<T>(steps: Steps<T>, result?: unknown): T | Promise<T> {
  const step = steps.next(result);
  return step.done ? step.value : Promise.resolve(step.value).then((value) => runSteps(steps, value));
}

export function runWithoutWaiting<T>(caller: string, steps: Steps<T>): T {
  const step = steps.next();
  if (step.done) return step.value;
  // Nobody will await it.
  Promise.resolve(step.value).catch(() => undefined);
  throw new TidyError(
    'INVALID_ARGUMENT',
    `${caller} cannot wait, and the definition of this factory or of a parent's is async. Use create or createList.`,
  );
}
