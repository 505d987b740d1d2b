import { type CounterReader, OPEN_LAYER } from '../../databases/shared/journal';
import type { InstanceState } from '../../instance/state';
import type { Session } from '../../session/session';
import { ChangesTracker, type TrackChangesOptions } from './changes-tracker';
import { JOURNAL_RUN, JournalRun } from './journal-run';

/** Each worker that claims a copy takes up the same run, and so finds its triggers in place. */
const COPY_RUN = 1;

/** `trackChanges` on a worker's copy. It runs on an instance of our own, which outlives those of the app. */
export class CopyTracker extends ChangesTracker {
  readonly isConfined = true;

  constructor(host: InstanceState, options: TrackChangesOptions) {
    host.part({ ...JOURNAL_RUN, create: () => new JournalRun(host, COPY_RUN) });
    super(host, { ...options, connections: 'all', restartIds: false });
  }

  get counterReader(): CounterReader {
    return this.run.journal.counters;
  }

  get guests(): InstanceState[] {
    return [...this.run.guests];
  }

  include(guest: InstanceState): () => void {
    return this.run.include(guest);
  }

  /** Runs `work` once the app's writes have ended. */
  withSession<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.settled(work);
  }

  /** Whether anyone may have written since the last clean or `keep()`. */
  hasNewWrites(): Promise<boolean> {
    const { run } = this;
    return this.settled(async (session) => {
      const entry = `SELECT 1 FROM ${run.journal.table} WHERE layer = ${OPEN_LAYER} LIMIT 1`;
      // A journal that is gone is made again by the `keep()` that follows.
      return run.calls.isDirty || (await session.value(entry).catch(() => 1)) !== undefined;
    });
  }

  pause(): Promise<void> {
    this.kept.length = 0;
    return this.run.pause();
  }

  protected override reportDdl(): void {
    // The check after each file names what has changed.
  }
}
