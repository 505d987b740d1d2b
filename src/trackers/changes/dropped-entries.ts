import type { JournalRange } from '../../databases/shared/journal';
import { warn } from '../../errors';
import type { Session } from '../../session/session';
import { bestEffort } from '../../support/best-effort';
import { addIfNew } from '../../support/collections';
import { listNames } from '../../support/list-names';
import type { JournalRun, RunTracker } from './journal-run';

/** An undo drops the entries of the tables that its tracker ignores, which another tracker of the run may have needed. */
export class DroppedEntries {
  private readonly reported = new Set<string>();

  constructor(
    private readonly run: JournalRun,
    private readonly tracker: RunTracker,
  ) {}

  /** The tables whose entries an undo of this range would take from another tracker. */
  async foresee(session: Session, range: JournalRange): Promise<string[]> {
    const { run, tracker } = this;
    const tables = new Set<string>();
    for (const other of run.trackersBeside(tracker)) {
      if (tracker.ignored.every((name) => other.ignored.includes(name))) continue;
      const listing = run.journal.pending(
        session,
        { ...range, after: Math.max(range.after, other.start ?? 0) },
        (catalogue, table) =>
          this.reported.has(table.label) ||
          !tracker.isIgnored(catalogue, table) ||
          other.isIgnored(catalogue, table),
      );
      // If the journal is damaged, the undo says so.
      await bestEffort(
        'list what another tracker needs',
        listing.then((changes) => changes.forEach(({ table }) => tables.add(table))),
      );
    }
    return [...tables];
  }

  /** Warns once of each table. */
  report(tables: string[]): void {
    const unreported = tables.filter((table) => addIfNew(this.reported, table));
    if (unreported.length === 0) return;
    warn(
      'CANNOT_UNDO',
      `The changes to ${listNames(unreported)} stay: a tracker that ignores them has cleaned before one that does not. ` +
        'Give every trackChanges of an instance the same options.ignore, or clean the other one first.',
    );
  }
}
