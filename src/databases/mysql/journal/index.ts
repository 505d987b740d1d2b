import { failedBecause, warn } from '../../../errors';
import type { Call } from '../../../instance/pipeline';
import type { InstanceState } from '../../../instance/state';
import { timeoutError } from '../../../instance/timeout-errors';
import type { Catalogue } from '../../../schema/catalogue';
import type { Table } from '../../../schema/table';
import type { Response, Send } from '../../../sequelize/driver';
import type { Connection } from '../../../sequelize/internals';
import type { Session } from '../../../session/session';
import { transact } from '../../../session/transact';
import { changesData } from '../../../sql/statements';
import { Deadline, DEFAULT_TIMEOUT } from '../../../support/clock';
import {
  type IsIgnored,
  type Journal,
  type JournalRange,
  OPEN_LAYER,
  type PendingChange,
  type RunSettings,
  type StoredRun,
  warnOfLostConnection,
  warnOfRivalRun,
} from '../../shared/journal';
import { classifyError } from '../errors';
import { AppStatements } from './app-statements';
import { JournalConnection } from './connection';
import { counterReaderOf } from './counter-reader';
import { type Entry, readEntries } from './entries';
import { Installation } from './installation';
import { ConnectionMarks } from './marks';
import { pendingChanges } from './pending';
import { undoQuickly } from './quick-undo';
import { adoption, readRuns, storedRuns } from './runs';
import { Undo, type UndoScope } from './undo';

async function undoEntries(session: Session, scope: UndoScope, entries: Entry[]): Promise<Table[]> {
  const outcome = await undoQuickly(session, scope, entries);
  if (outcome !== 'needs checks') return outcome;
  const undo = new Undo(session, scope);
  const tables = await transact(session, () => undo.run(entries));
  undo.warn();
  return tables;
}

/** Triggers made for each table write its rows' bytes to one journal, and follow the cascades that fire none. */
export class MysqlJournal implements Journal {
  readonly counters = counterReaderOf(() => this.installation.watchList.schemas);
  private readonly own: JournalConnection;
  private readonly marks: ConnectionMarks;
  private readonly installation: Installation;
  private readonly app: AppStatements;
  private timeout = DEFAULT_TIMEOUT;
  private isInUse = false;
  private hasRival = false;
  private hasWarnedOfRival = false;
  /** How many of the app's calls are running, and how many have begun. */
  private readonly calls = { running: 0, begun: 0 };

  constructor(
    private readonly instance: InstanceState,
    private readonly run: number,
  ) {
    this.own = new JournalConnection(instance, run, () => {
      if (this.installation.setup?.settings.everyone) warnOfLostConnection();
    });
    this.marks = new ConnectionMarks(instance, run);
    this.installation = new Installation(instance, this.own, run);
    this.app = new AppStatements(this.installation, (work) => this.besideApp(work), run);
  }

  get table(): string {
    return this.own.objects.journal;
  }

  withSession<T>(deadline: Deadline, work: (session: Session) => Promise<T>): Promise<T> {
    return this.own.use(deadline, async (session) => {
      await this.own.limitWaits(session, deadline);
      return work(session);
    });
  }

  /** For work that one of the app's statements waits for. Its failure must not pass for that statement's. */
  private besideApp<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const deadline = new Deadline(this.timeout);
    return this.withSession(deadline, work).catch((error: unknown) => {
      if (classifyError(error) === 'lock')
        throw timeoutError(this.instance, deadline, 'a table whose triggers are out of date', error);
      throw failedBecause(
        error,
        'DATABASE_ERROR',
        'trackChanges could not update its triggers, and did not send the statement.',
      );
    });
  }

  find(session: Session): Promise<boolean> {
    return this.installation.find(session);
  }

  install(session: Session, deadline: Deadline, settings: RunSettings, isIgnored: IsIgnored): Promise<void> {
    this.timeout = deadline.timeout;
    return this.installation.install(session, { settings, isIgnored });
  }

  private async refresh(session: Session): Promise<void> {
    const runs = await this.installation.refresh(session);
    if (!this.installation.setup?.settings.everyone) return;
    this.isInUse = true;
    this.hasRival = runs.some(
      ({ id, everyone, isLive, isInUse }) => id !== this.run && everyone && isLive && isInUse,
    );
    if (!runs.find(({ id }) => id === this.run)?.isInUse)
      await session.run(`UPDATE ${this.own.objects.runs} SET in_use = TRUE WHERE id = ${this.run}`);
  }

  private noteRows(session: Session): Promise<void> {
    const { truncations, watchList } = this.installation;
    return truncations.noteRows(session, [...watchList.byToken.values()]);
  }

  async attend(session: Session): Promise<void> {
    await this.refresh(session);
    if (this.installation.setup?.settings.everyone) await session.run(adoption(this.own.objects, this.run));
    await this.noteRows(session);
  }

  async otherRuns(session: Session): Promise<StoredRun[]> {
    const { objects } = this.own;
    return storedRuns(
      session,
      objects,
      (await readRuns(session, objects)).filter(({ id }) => id !== this.run),
    );
  }

  prepare(connection: Connection): Promise<void> | undefined {
    return this.marks.has(connection)
      ? undefined
      : this.marks.ensure(connection, this.own.objects.runVariable);
  }

  beforeRead(call: Call): Promise<void> {
    return this.app.beforeRead(call);
  }

  async send(call: Call, next: Send): Promise<Response> {
    const { calls, installation } = this;
    // Another instance's writes are journalled as everyone's are.
    const marking = call.session.db === this.instance.db && this.prepare(call.session.connection);
    if (marking) await marking;
    if (!installation.setup) return next(call.request);
    if (installation.setup.settings.everyone && !this.isInUse && call.statements.some(changesData))
      await this.besideApp((session) => this.refresh(session));
    calls.begun++;
    calls.running++;
    try {
      return await this.app.send(call, next);
    } finally {
      calls.running--;
    }
  }

  private scopeOf(range: JournalRange, isIgnored: IsIgnored): UndoScope {
    const { watchList, runs } = this.installation;
    const { byToken, catalogue } = watchList;
    return {
      objects: this.own.objects,
      catalogue: catalogue as Catalogue,
      byToken,
      runs: range.run === this.run ? runs : [range.run],
      range,
      isIgnored,
    };
  }

  async undo(
    session: Session,
    range: JournalRange,
    isIgnored: IsIgnored,
    deadline: Deadline,
  ): Promise<Table[]> {
    await this.refresh(session);
    this.app.hasAsked = false;
    const scope = this.scopeOf(range, isIgnored);
    for (;;) {
      const entries = await readEntries(session, scope.objects, scope.runs, range.after);
      if (entries.length === 0) return [];
      const tables = await undoEntries(session, scope, entries).catch((error: Error) =>
        classifyError(error) === 'rolled back' && !deadline.passed ? undefined : Promise.reject(error),
      );
      if (!tables) continue;
      if (this.hasRival && !this.hasWarnedOfRival) warnOfRivalRun();
      this.hasWarnedOfRival ||= this.hasRival;
      if (entries.some(({ layer }) => layer !== OPEN_LAYER)) await this.noteRows(session);
      return tables;
    }
  }

  pending(session: Session, range: JournalRange, isIgnored: IsIgnored): Promise<PendingChange[]> {
    return pendingChanges(session, this.scopeOf(range, isIgnored));
  }

  async uninstall(session: Session, runs: number[], _deadline: Deadline, onlyIfClean = false): Promise<void> {
    const { begun, running } = this.calls;
    try {
      await this.installation.uninstall(session, runs, onlyIfClean);
    } catch (error) {
      // The triggers come off one by one.
      if (running > 0 || this.calls.begun > begun)
        warn(
          'UNTRACKED_ROWS',
          'Background work was writing while the tracker stopped, so its last changes may be left. Await it or stop it before the test ends.',
        );
      throw error;
    } finally {
      this.instance.catalogues.doubt();
    }
  }

  async disconnect(): Promise<void> {
    await Promise.all([this.marks.removeAll(), this.own.close()]);
  }
}
