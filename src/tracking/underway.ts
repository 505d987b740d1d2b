import type { Call } from '../database/pipeline';
import { TidyError } from '../errors';
import type { Deadline } from '../support/clock';

export const stillRunning = ({ timeout }: Deadline): TidyError =>
  new TidyError(
    'LOCK_TIMEOUT',
    `A query of the test is still running after ${timeout} ms, so nothing was undone. Await it, or look for a lock that it waits for.`,
  );

/** Writes that have been sent and not yet answered. A clean that passed them by would leave their rows. */
export class Underway extends Set<Call> {
  /** Waits for those that are under way now, and not for later ones: background work may never pause. */
  async settle(deadline: Deadline): Promise<void> {
    const calls = [...this];
    if (calls.length > 0 && !(await deadline.until(() => !calls.some((call) => this.has(call)))))
      throw stillRunning(deadline);
  }
}
