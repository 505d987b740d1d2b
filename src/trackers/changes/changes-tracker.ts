import type { IsIgnored, PendingChange } from '../../databases/shared/journal';
import { errorField, TidyError, warn } from '../../errors';
import type { InstanceState } from '../../instance/state';
import type { Table } from '../../schema/table';
import type { Session } from '../../session/session';
import { bestEffort } from '../../support/best-effort';
import { Deadline, DEFAULT_TIMEOUT } from '../../support/clock';
import { unique } from '../../support/collections';
import { debug } from '../../support/debug';
import { listNames } from '../../support/list-names';
import type { GuardOptions } from '../../tables/test-database-guard';
import type { Tracker } from '../cleaner';
import { IgnoreList } from '../ignore-list';
import type { RowTrackerOptions } from '../options';
import { DroppedEntries } from './dropped-entries';
import { JOURNAL_RUN, type JournalRun, type RunTracker } from './journal-run';
import { MovedCounters } from './moved-counters';

export interface TrackChangesOptions extends RowTrackerOptions, GuardOptions {
  /** `own` (the default) journals this instance's connections; `all` everyone's, for a server in another process. */
  connections?: 'own' | 'all';
}

/** How often `stop()` goes back to undo what was written while it was taking the triggers off. */
const STOP_ATTEMPTS = 3;

function warnOfLateWrites(tables: string[], when: string): void {
  warn(
    'UNTRACKED_ROWS',
    `Background work ${when}, so its last changes${tables.length > 0 ? ` to ${listNames(tables)}` : ''} may be left. Await it or stop it before the test ends.`,
  );
}

export class ChangesTracker implements Tracker, RunTracker {
  readonly timeout: number;
  readonly everyone: boolean;
  readonly dangerouslyAllowAnyDatabase: boolean;
  readonly isIgnored: IsIgnored;
  private readonly ignore: IgnoreList;
  start?: number;
  refusal?: Error;
  onDetach: (() => void) | undefined;
  protected readonly run: JournalRun;
  private readonly counters: MovedCounters | undefined;
  private readonly dropped: DroppedEntries;
  /** The last layer of the run that each `keep()` sealed. */
  protected readonly kept: number[] = [];

  constructor(
    readonly instance: InstanceState,
    options: TrackChangesOptions,
  ) {
    this.ignore = new IgnoreList(instance, options.ignore);
    this.timeout = options.timeout ?? DEFAULT_TIMEOUT;
    this.everyone = options.connections === 'all';
    this.dangerouslyAllowAnyDatabase = options.dangerouslyAllowAnyDatabase ?? false;
    this.isIgnored = (catalogue, table) => this.ignore.has(catalogue, table);
    this.run = instance.part(JOURNAL_RUN);
    this.counters = options.restartIds
      ? new MovedCounters(this.run.journal.counters, instance.catalogues, this.isIgnored)
      : undefined;
    this.dropped = new DroppedEntries(this.run, this);
    this.run.add(this);
  }

  /** Another process may write before this one sends anything. */
  startEarly(): void {
    if (this.everyone) void bestEffort('install the journal yet', this.run.start());
  }

  get ignored(): string[] {
    return this.ignore.written;
  }

  async onAdmitted(session: Session): Promise<void> {
    await this.counters?.note(session);
  }

  /** The run's last layer that stays when all but the first `kept` of this tracker's are undone. */
  private after(kept = this.kept.length): number {
    return this.kept[kept - 1] ?? this.start ?? 0;
  }

  /** Runs `work` on the journal's connection, once the app's writes have ended. */
  protected async settled<T>(work: (session: Session, deadline: Deadline) => Promise<T>): Promise<T> {
    if (this.run.isClosed)
      throw new TidyError(
        'TRACKER_STOPPED',
        'The tracker has stopped, or its Sequelize instance was closed. recoverChanges undoes what is left.',
      );
    const deadline = new Deadline(this.timeout);
    await this.run.settle(deadline);
    return this.run.withJournal(this, work, undefined, deadline);
  }

  private attending<T>(
    work: (session: Session) => Promise<T>,
  ): (session: Session, deadline: Deadline) => Promise<T> {
    return (session, deadline) => this.run.journal.attend(session, deadline).then(() => work(session));
  }

  async seal(): Promise<void> {
    this.kept.push(await this.settled(this.attending((session) => this.run.seal(session))));
  }

  /** Known without asking the database, which may be closed or out of reach by the time of `stop()`. */
  private get hasNothingToUndo(): boolean {
    const { run } = this;
    const neverStarted = this.refusal !== undefined || (!this.everyone && this.start === undefined);
    return neverStarted || (run.isClosed && !run.calls.isDirty && this.kept.length === 0);
  }

  async undo(kept: number, stopping: boolean): Promise<void> {
    if (stopping && this.hasNothingToUndo) return;
    await this.undoUntilQuiet(kept);
    this.kept.length = kept;
    this.reportDdl();
  }

  protected reportDdl(): void {
    this.run.ddl.report();
  }

  /** What a background job writes meanwhile is the test's too. */
  private async undoUntilQuiet(kept: number): Promise<void> {
    const { run } = this;
    const patience = new Deadline(this.timeout);
    for (let pass = 0; ; pass++) {
      const { begun } = run.calls;
      const tables = await this.undoOnce(kept).catch((error: unknown) => {
        // The row in the way may be the job's, and too new for this pass.
        if (errorField(error, 'code') !== 'ROW_REFERENCED' || run.calls.begun === begun || patience.passed)
          throw error;
      });
      if (!tables) continue;
      // Calls that only might write, such as a poll, need not end.
      const isQuiet =
        run.calls.begun === begun ||
        (pass > 0 && tables.length === 0 && run.calls.tablesWrittenLate.length === 0);
      if (isQuiet) return;
      run.calls.isDirty = true;
      if (pass > 0 && patience.passed)
        return warnOfLateWrites(run.calls.tablesWrittenLate, `is still writing after ${this.timeout} ms`);
    }
  }

  private undoOnce(kept: number): Promise<Table[]> {
    const { run, isIgnored } = this;
    return this.settled(async (session, deadline) => {
      const range = { run: run.id, after: this.after(kept) };
      run.ddl.check(range.after);
      const changes = debug.enabled ? await run.journal.pending(session, range, isIgnored) : [];
      const dropped = await this.dropped.foresee(session, range);
      const tables = await run.journal.undo(session, range, isIgnored, deadline);
      this.dropped.report(dropped);
      for (const { action, table, key } of changes) debug('undid %s %s %o', action, table, key);
      run.undone(range.after, tables);
      await this.counters?.restart(session, tables);
      await run.ddl.lookBack(session);
      return tables;
    });
  }

  async detach(): Promise<void> {
    const { run } = this;
    let undone: Table[] = [];
    let attempt = 1;
    const wasOpen = !run.isClosed;
    for (; !(await run.remove(this, attempt < STOP_ATTEMPTS)); attempt++) undone = await this.undoOnce(0);
    this.onDetach?.();
    const late = [
      ...run.calls.tablesWrittenLate,
      ...(attempt === STOP_ATTEMPTS ? undone.map(({ label }) => label) : []),
    ];
    if (wasOpen && run.isClosed && late.length > 0)
      warnOfLateWrites(unique(late), 'was writing while the tracker stopped');
  }

  pending(): Promise<PendingChange[]> {
    const { run } = this;
    if (run.isClosed) return Promise.resolve([]);
    return run.withJournal(
      this,
      this.attending((session) =>
        run.journal.pending(session, { run: run.id, after: this.after() }, this.isIgnored),
      ),
    );
  }

  async forget(): Promise<void> {
    if (!this.run.isClosed)
      await this.settled(this.attending((session) => this.run.forget(session, this.after())));
  }
}
