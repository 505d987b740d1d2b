import { messageOf } from '../../../errors';
import { withCleanerSession } from '../../../instance/open-session';
import type { Call } from '../../../instance/pipeline';
import type { InstanceState } from '../../../instance/state';
import { OWN_PREFIX, type Table } from '../../../schema/table';
import type { Response, Send } from '../../../sequelize/driver';
import type { Session } from '../../../session/session';
import { transact, withLockTimeout } from '../../../session/transact';
import { bestEffort } from '../../../support/best-effort';
import { Deadline, DEFAULT_TIMEOUT } from '../../../support/clock';
import {
  checkFormat,
  type IsIgnored,
  type Journal,
  JOURNAL_FORMAT,
  type JournalRange,
  NewEntries,
  OPEN_LAYER,
  type PendingChange,
  type RunSettings,
  type StoredRun,
  warnOfLostJournal,
  warnOfRivalRun,
} from '../../shared/journal';
import { text } from '../values';
import { sqliteCounterReader } from './counter-reader';
import { FORMAT, JOURNAL, RUNS } from './entry-layout';
import { pendingChanges } from './pending';
import { includesLiveRun, inUseMark, isRunning, STARTED } from './runs';
import { TriggerManager } from './trigger-manager';
import { setTriggers } from './triggers';
import { readJournalState, undoOnce } from './undo';

const INITIAL_WIDTH = 32;

const DEFINITIONS = [
  `CREATE TABLE IF NOT EXISTS ${FORMAT} (version)`,
  `INSERT INTO ${FORMAT} SELECT ${JOURNAL_FORMAT} WHERE NOT EXISTS (SELECT 1 FROM ${FORMAT})`,
  `CREATE TABLE IF NOT EXISTS ${RUNS} (id INTEGER PRIMARY KEY, pid, started, ignored)`,
  `CREATE TABLE IF NOT EXISTS ${JOURNAL} (id INTEGER PRIMARY KEY, run, layer DEFAULT ${OPEN_LAYER}, tbl, action, shape, rid, ${Array.from({ length: INITIAL_WIDTH }, (_, index) => `c${index}`).join(', ')})`,
  `CREATE INDEX IF NOT EXISTS ${JOURNAL}_layers ON ${JOURNAL} (run, layer)`,
];

const isJournalMissing = (error: unknown): boolean =>
  new RegExp(`no such table: (main\\.)?${OWN_PREFIX}`).test(messageOf(error));

/** Triggers made for each table copy its rows' values into one wide journal. */
export class SqliteJournal implements Journal {
  readonly table = JOURNAL;
  readonly counters = sqliteCounterReader;
  private readonly triggers: TriggerManager;
  private settings: RunSettings | undefined;
  /** False if the journal was made inside a transaction that was then rolled back. */
  private isInPlace = false;
  private isInUse = false;
  private hasWarnedOfRival = false;

  constructor(
    private readonly instance: InstanceState,
    private readonly run: number,
  ) {
    this.triggers = new TriggerManager(instance, run);
  }

  withSession<T>(deadline: Deadline, work: (session: Session) => Promise<T>, call?: Call): Promise<T> {
    if (call) return work(call.session);
    return withCleanerSession(this.instance, { deadline, direct: true }, async (session) => {
      if (this.settings && !this.isInPlace) await this.install(session, deadline, this.settings);
      return work(session);
    });
  }

  /** Makes again what a helper has dropped or emptied. */
  private async open(session: Session): Promise<'whole' | 'damaged' | 'missing'> {
    const names = [FORMAT, RUNS, JOURNAL].map(text).join(', ');
    const tables = await session.rows<{ name: string }>(
      `SELECT name FROM sqlite_master WHERE name IN (${names})`,
    );
    if (tables.length === 0) return 'missing';
    const version = tables.some(({ name }) => name === FORMAT)
      ? await session.value(`SELECT version FROM ${FORMAT}`)
      : undefined;
    if (version !== undefined) checkFormat(version);
    if (version !== undefined && tables.length === 3) return 'whole';
    await session.script(DEFINITIONS);
    return 'damaged';
  }

  async find(session: Session): Promise<boolean> {
    const state = await this.open(session);
    if (state === 'damaged') warnOfLostJournal();
    return state !== 'missing';
  }

  async install(
    session: Session,
    deadline: Deadline,
    settings: RunSettings,
    isIgnored?: IsIgnored,
  ): Promise<void> {
    this.triggers.everyone = settings.everyone;
    await this.triggers.unwatch();
    const hasLostEntries = await withLockTimeout(session, deadline, () =>
      transact(session, async () => {
        const state = await this.open(session);
        if (state === 'missing') await session.script(DEFINITIONS);
        const wasStruckOut = this.isInPlace && !(await this.isRegistered(session));
        await session.script([
          `REPLACE INTO ${RUNS} VALUES (${this.run}, ${process.pid}, ${STARTED}, ${text(JSON.stringify(settings.ignored))})`,
          inUseMark(this.run, this.isInUse && settings.everyone),
        ]);
        await this.triggers.install(session, isIgnored);
        return state === 'damaged' || wasStruckOut;
      }),
    );
    if (hasLostEntries) warnOfLostJournal();
    [this.settings, this.isInPlace] = [settings, true];
    this.instance.transactions.onRollback(session.connection, {
      run: () => (this.isInPlace = false),
    });
  }

  private async reinstall(session: Session, deadline = new Deadline(DEFAULT_TIMEOUT)): Promise<void> {
    if (this.settings) await this.install(session, deadline, this.settings);
  }

  private isRegistered(session: Session): Promise<boolean> {
    return session.rows(`SELECT (SELECT 1 FROM ${JOURNAL} LIMIT 0) FROM ${RUNS} WHERE id = ${this.run}`).then(
      (rows) => rows.length > 0,
      (error: Error) => (isJournalMissing(error) ? false : Promise.reject(error)),
    );
  }

  private async showInUse(session: Session, deadline: Deadline): Promise<void> {
    if (this.isInUse || !this.settings?.everyone) return;
    this.isInUse = true;
    await this.reinstall(session, deadline);
  }

  async attend(session: Session, deadline: Deadline): Promise<void> {
    await this.showInUse(session, deadline);
    if (!(await this.isRegistered(session))) await this.reinstall(session, deadline);
    await this.triggers.catchUp(session);
  }

  async otherRuns(session: Session): Promise<StoredRun[]> {
    const rows = await session.rows<{
      id: number;
      pid: number | null;
      started: number;
      ignored: string;
      entries: number;
    }>(`
      SELECT *, (SELECT count(*) FROM ${JOURNAL} WHERE run = ${RUNS}.id AND action IN ('insert', 'update', 'delete', 'conflict', 'lost')) AS entries
      FROM ${RUNS} WHERE id <> ${this.run} ORDER BY (SELECT max(id) FROM ${JOURNAL} WHERE run = ${RUNS}.id) DESC`);
    return rows.map(({ id, pid, started, ignored, entries }) => ({
      id,
      entries,
      ignored: JSON.parse(ignored) as string[],
      isLive: isRunning(pid, started),
    }));
  }

  async send(call: Call, next: Send): Promise<Response> {
    const { session, statements, request } = call;
    if (!this.settings) return next(request);
    // These may be half done by the time that they miss the journal. Any other statement can be sent again.
    const cannotRepeat = request.method === 'exec' || statements.some(({ kind }) => kind === 'ddl');
    if (!this.isInPlace || (cannotRepeat && !(await this.isRegistered(session))))
      await this.reinstall(session);
    return this.triggers.send(call, next).catch(async (error: unknown) => {
      if (cannotRepeat || !isJournalMissing(error)) throw error;
      await this.reinstall(session);
      return this.triggers.send(call, next);
    });
  }

  async undo(
    session: Session,
    range: JournalRange,
    isIgnored: IsIgnored,
    deadline: Deadline,
  ): Promise<Table[]> {
    await this.showInUse(session, deadline);
    for (let isMended = false; ;) {
      try {
        const state = await readJournalState(session, range).catch((error: Error) =>
          isMended || !isJournalMissing(error) ? Promise.reject(error) : undefined,
        );
        if (!state?.isRegistered && !isMended) {
          await this.reinstall(session, deadline);
          isMended = true;
          continue;
        }
        if (state) await this.triggers.beforeUndo(session, String(state.version));
        const tables =
          state && (await undoOnce(session, this.instance.catalogues, state, range, isIgnored, deadline));
        if (!tables) continue;
        if (tables.length > 0) this.reportRival(state.markedRuns);
        return tables;
      } catch (error) {
        if (session.dialect.classifyError(error) !== 'lock' || deadline.remaining < 100) throw error;
      }
    }
  }

  /** Each run's triggers log everything, the other's undo included. */
  private reportRival(markedRuns: string): void {
    if (this.hasWarnedOfRival || !this.settings?.everyone || !includesLiveRun(markedRuns)) return;
    this.hasWarnedOfRival = true;
    warnOfRivalRun();
  }

  async pending(session: Session, range: JournalRange, isIgnored: IsIgnored): Promise<PendingChange[]> {
    return pendingChanges(session, await this.instance.catalogues.fresh(session), range, isIgnored);
  }

  async uninstall(session: Session, runs: number[], deadline: Deadline, onlyIfClean = false): Promise<void> {
    await this.triggers.unwatch();
    await withLockTimeout(session, deadline, () =>
      transact(session, async () => {
        const entry = `SELECT id FROM ${JOURNAL} WHERE run = ${this.run} LIMIT 1`;
        if (onlyIfClean && (await session.value(entry)) !== undefined) throw new NewEntries();
        for (const run of runs) await setTriggers(session, run, 'main', new Map());
        await session.script([
          ...runs.map((run) => inUseMark(run, false)),
          `DELETE FROM ${JOURNAL} WHERE run IN (${runs.join(', ')})`,
          `DELETE FROM ${RUNS} WHERE id IN (${runs.join(', ')})`,
        ]);
        if ((await session.value(`SELECT id FROM ${RUNS} LIMIT 1`)) === undefined)
          await session.script([JOURNAL, RUNS, FORMAT].map((name) => `DROP TABLE ${name}`));
      }),
    );
    this.settings = undefined;
    this.instance.catalogues.doubt();
  }

  async disconnect(): Promise<void> {
    if (!this.settings) return;
    // The process lives on, so it has to say that the run does not.
    await bestEffort(
      'mark the run as ended',
      this.withSession(new Deadline(100), (session) =>
        session.run(`UPDATE ${RUNS} SET pid = NULL WHERE id = ${this.run}`),
      ),
    );
  }
}
