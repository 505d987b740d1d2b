import { randomInt } from 'node:crypto';
import { databaseOf } from '../../databases';
import {
  inRange,
  type IsIgnored,
  type Journal,
  NewEntries,
  OPEN_LAYER,
  type RunSettings,
} from '../../databases/shared/journal';
import { errorField, warn } from '../../errors';
import {
  type CommitListener,
  type RollbackHandler,
  runRollbackHandlers,
} from '../../instance/open-transactions';
import type { Call } from '../../instance/pipeline';
import type { InstanceState, StatePart } from '../../instance/state';
import { isVirtual } from '../../sequelize/driver';
import type { Connection } from '../../sequelize/internals';
import { selectsName } from '../../session/model-tables';
import type { Session } from '../../session/session';
import type { TableName } from '../../sql/statements';
import { bestEffort } from '../../support/best-effort';
import { Deadline } from '../../support/clock';
import { Mutex } from '../../support/mutex';
import { type GuardOptions, requireTestDatabase } from '../../tables/test-database-guard';
import { DdlWarnings } from './ddl-warnings';
import { withJournalErrors } from './journal-errors';
import { JOURNAL_RUN_KEY } from './journal-run-key';
import { JournalledCalls } from './journalled-calls';

/** One `trackChanges` tracker, as its run sees it. */
export interface RunTracker extends GuardOptions, RunSettings {
  instance: InstanceState;
  timeout: number;
  isIgnored: IsIgnored;
  /** The last sealed layer from before it started. Set once it has been admitted. */
  start?: number;
  /** A refusal that will not change. */
  refusal?: Error;
  /** Runs once the journal is there, before the first write that it is to undo. */
  onAdmitted(session: Session): Promise<void>;
}

/** The journalling of one Sequelize instance. Its trackers share it: each undoes the layers since its own start. */
export class JournalRun {
  journal: Journal;
  ddl = new DdlWarnings();
  /** The last sealed layer. */
  sealed = 0;
  isClosed = false;
  readonly calls: JournalledCalls;
  /** Other instances on the same database, whose statements pass through this run. */
  readonly guests = new Set<InstanceState>();

  private readonly trackers = new Set<RunTracker>();
  private readonly admitting = new Mutex();

  private readonly detach: (() => void)[];
  /** What other trackers noted of the journalled writes, by layer. */
  private rollbackHandlers: { layer: number; list: RollbackHandler[] }[] = [];
  private ignored: string[] = [];
  private installed = false;

  constructor(
    private readonly instance: InstanceState,
    readonly id = randomInt(1, OPEN_LAYER),
  ) {
    this.calls = new JournalledCalls(instance, this);
    this.journal = databaseOf(instance.db).openJournal(instance, this.id);
    this.detach = [
      this.follow(instance),
      instance.pool.listen({
        prepare: (connection) => this.journal.prepare && this.prepare(connection),
        close: () => this.close(),
      }),
    ];
  }

  private prepare(connection: Connection): Promise<void> | undefined {
    const preparing = this.hasWaitingTrackers
      ? this.start().then(() => this.journal.prepare?.(connection))
      : this.journal.prepare?.(connection);
    return preparing && bestEffort('prepare a connection', preparing);
  }

  private follow({ transactions: { commitListeners }, pipeline }: InstanceState): () => void {
    const onCommit: CommitListener = (connection, list) => {
      const ofRows = list.filter(({ table }) => table);
      if (ofRows.length > 0 && !isVirtual(connection))
        this.rollbackHandlers.push({ layer: OPEN_LAYER, list: ofRows });
    };
    commitListeners.add(onCommit);
    const stopIntercepting = pipeline.use((call, next) => this.calls.intercept(call, next), 'outer');
    return () => {
      commitListeners.delete(onCommit);
      stopIntercepting();
    };
  }

  /** For a run that journals everyone. The guest's own trackers join this run, until the result is called. */
  include(guest: InstanceState): () => void {
    if (guest.part({ ...JOURNAL_RUN, create: () => this }) !== this) return () => undefined;
    const stopFollowing = this.follow(guest);
    this.guests.add(guest);
    return () => {
      if (!this.guests.delete(guest)) return;
      stopFollowing();
      guest.discard(JOURNAL_RUN);
      for (const tracker of this.trackers) if (tracker.instance === guest) this.trackers.delete(tracker);
    };
  }

  /** Lets go of the database, and leaves the triggers there. The next use starts as if for the first time. */
  async pause(): Promise<void> {
    const { instance, journal } = this;
    this.journal = databaseOf(instance.db).openJournal(instance, this.id);
    this.installed = this.calls.isDirty = false;
    this.rollbackHandlers = [];
    this.ddl = new DdlWarnings();
    for (const tracker of this.trackers) tracker.start = undefined;
    await journal.disconnect();
    instance.catalogues.invalidate();
  }

  add(tracker: RunTracker): void {
    this.trackers.add(tracker);
  }

  /** The other trackers that have started. */
  trackersBeside(tracker: RunTracker): RunTracker[] {
    return [...this.trackers].filter((other) => other !== tracker && other.start !== undefined);
  }

  get hasWaitingTrackers(): boolean {
    for (const { start } of this.trackers) if (start === undefined) return true;
    return false;
  }

  /** Admits the trackers that are waiting. Any failure comes again with the next write or clean. */
  async start(call?: Call): Promise<void> {
    const waiting = [...this.trackers].find((tracker) => tracker.start === undefined);
    if (waiting?.refusal) throw waiting.refusal;
    if (waiting) await this.withJournal(waiting, () => Promise.resolve(), call);
  }

  /** Runs `work` once the journal is installed, and the trackers that joined since are admitted. */
  withJournal<T>(
    tracker: RunTracker,
    work: (session: Session, deadline: Deadline) => Promise<T>,
    call?: Call,
    deadline = new Deadline(tracker.timeout),
  ): Promise<T> {
    const admitAndWork = async (session: Session): Promise<T> => {
      for (const waiting of this.trackers)
        if (waiting.start === undefined)
          await this.admitting.run(() => this.admit(session, waiting, deadline));
      return work(session, deadline);
    };
    return withJournalErrors(this.instance, deadline, () =>
      this.journal.withSession(deadline, admitAndWork, call),
    ).catch((error: Error) => {
      if (errorField(error, 'code') === 'UNSUPPORTED_DIALECT' && tracker.start === undefined)
        tracker.refusal = error;
      throw error;
    });
  }

  private async admit(session: Session, tracker: RunTracker, deadline: Deadline): Promise<void> {
    if (tracker.start !== undefined) return;
    await requireTestDatabase(session, 'trackChanges', tracker).catch((error: Error) => {
      if (errorField(error, 'code') === 'NOT_A_TEST_DATABASE') tracker.refusal = error;
      throw error;
    });
    await this.configure(session, deadline);
    if (this.installed) await this.seal(session);
    else await this.reportLeftovers(session);
    this.installed = true;
    await tracker.onAdmitted(session);
    tracker.start = this.sealed;
  }

  private configure(session: Session, deadline: Deadline): Promise<void> {
    const trackers = [...this.trackers];
    const settings = {
      everyone: trackers.some(({ everyone }) => everyone),
      isConfined: trackers.some(({ isConfined }) => isConfined),
      ignored:
        trackers[0]?.ignored.filter((name) => trackers.every(({ ignored }) => ignored.includes(name))) ?? [],
    };
    this.ignored = settings.ignored;
    return this.journal.install(session, deadline, settings, (catalogue, table) =>
      trackers.every(({ isIgnored }) => isIgnored(catalogue, table)),
    );
  }

  private async reportLeftovers(session: Session): Promise<void> {
    const left = (await this.journal.otherRuns(session))
      .filter(({ isLive }) => !isLive)
      .reduce((sum, { entries }) => sum + entries, 0);
    if (left === 0) return;
    warn(
      'LEFTOVER_CHANGES',
      `An earlier trackChanges run ended without cleaning, and ${left} of its changes are still in the database. Undo them with recoverChanges(db) or "sequelize-tidy recover".`,
    );
  }

  isIgnoredByAll(name: TableName): boolean {
    return selectsName(this.ignored, name);
  }

  settle(deadline: Deadline): Promise<void> {
    return this.calls.settle(() => [this.instance, ...this.guests], deadline);
  }

  async seal(session: Session): Promise<number> {
    const layer = this.sealed + 1;
    await session.run(
      `UPDATE ${this.journal.table} SET layer = ${layer} WHERE run = ${this.id} AND layer = ${OPEN_LAYER}`,
    );
    for (const entry of this.rollbackHandlers) entry.layer = Math.min(entry.layer, layer);
    return (this.sealed = layer);
  }

  async forget(session: Session, after: number): Promise<void> {
    await session.run(`DELETE FROM ${this.journal.table} WHERE ${inRange({ run: this.id, after })}`);
    this.takeRollbackHandlers(after);
  }

  private takeRollbackHandlers(after: number): RollbackHandler[] {
    this.calls.isDirty = false;
    this.ddl.forget(after);
    const taken = this.rollbackHandlers.filter(({ layer }) => layer > after).flatMap(({ list }) => list);
    this.rollbackHandlers = this.rollbackHandlers.filter(({ layer }) => layer <= after);
    return taken;
  }

  /** Tells other trackers that the writes to these tables are undone. */
  undone(after: number, tables: { sql: string }[]): void {
    runRollbackHandlers(
      this.takeRollbackHandlers(after).filter(({ table }) => tables.some(({ sql }) => sql === table?.sql)),
    );
  }

  /** With `onlyIfClean`, it does nothing and returns false if something was journalled since the last undo. */
  async remove(tracker: RunTracker, onlyIfClean: boolean): Promise<boolean> {
    const isLast = this.trackers.size === 1;
    const deadline = new Deadline(tracker.timeout);
    this.trackers.delete(tracker);
    const leave = async (session: Session): Promise<void> => {
      if (!isLast) return this.configure(session, deadline);
      const empty = (await this.journal.otherRuns(session)).filter(
        ({ isLive, entries }) => !isLive && entries === 0,
      );
      await this.journal.uninstall(session, [this.id, ...empty.map(({ id }) => id)], deadline, onlyIfClean);
    };
    try {
      if (this.installed && !this.isClosed)
        await withJournalErrors(this.instance, deadline, () => this.journal.withSession(deadline, leave));
    } catch (error) {
      this.trackers.add(tracker);
      if (errorField(error, 'cause') instanceof NewEntries) return false;
      throw error;
    }
    if (isLast) await this.close();
    return true;
  }

  private async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    this.instance.discard(JOURNAL_RUN);
    // Last, so that a write is noticed for as long as `stop()` runs.
    await this.journal.disconnect().finally(() => this.detach.forEach((detach) => detach()));
  }
}

export const JOURNAL_RUN: StatePart<JournalRun> = {
  name: JOURNAL_RUN_KEY.name,
  create: (instance) => new JournalRun(instance),
};
