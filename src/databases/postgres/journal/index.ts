import type { Call } from '../../../instance/pipeline';
import type { InstanceState } from '../../../instance/state';
import type { Table } from '../../../schema/table';
import type { Response, Send } from '../../../sequelize/driver';
import type { Connection } from '../../../sequelize/internals';
import type { Session } from '../../../session/session';
import { transact } from '../../../session/transact';
import { changesData } from '../../../sql/statements';
import { Deadline, DEFAULT_TIMEOUT } from '../../../support/clock';
import { unique } from '../../../support/collections';
import {
  type IsIgnored,
  type Journal,
  type JournalRange,
  NewEntries,
  type PendingChange,
  type RunSettings,
  type StoredRun,
  warnOfLostConnection,
  warnOfLostJournal,
} from '../../shared/journal';
import { INSTALL_LOCK, LOCK } from '../advisory-locks';
import { catchUpCounters } from '../counters';
import { pastEventTriggers } from '../event-triggers';
import { AlteredTables } from './altered-tables';
import { explainRefusal, mayChangeTables } from './app-statements';
import { JournalConnection, retrying } from './connection';
import { postgresCounterReader } from './counter-reader';
import { JournalObjects } from './definitions';
import { createJournal, muteForeignTriggers, openJournalObjects } from './installation';
import { ConnectionMarks } from './marks';
import { pendingChanges } from './pending';
import { type Rival, Rivalry, rivalsOf } from './rivals';
import { markShiftedEntries } from './shifted-columns';
import { JournalGone, Surveyor } from './survey';
import { type Setup, TableWatcher } from './table-watcher';
import { type Undone, Undoer } from './undo';
import { lostRaceForTable } from './watch-tables';

/** One trigger function on every table writes each row's text, before and after, to one journal. */
export class PostgresJournal implements Journal {
  private readonly own: JournalConnection;
  private readonly marks: ConnectionMarks;
  private readonly rivalry: Rivalry;
  private readonly undoer: Undoer;
  private readonly watcher: TableWatcher;
  private readonly alteredTables = new AlteredTables();
  objects = new JournalObjects('');
  /** Undefined until the run is installed, and once it is leaving. */
  setup: Setup | undefined;

  constructor(
    private readonly instance: InstanceState,
    private readonly run: number,
  ) {
    this.own = new JournalConnection(instance, run, () => {
      if (this.setup?.settings.everyone) warnOfLostConnection();
    });
    this.marks = new ConnectionMarks(instance, run);
    this.rivalry = new Rivalry(run);
    this.watcher = new TableWatcher(this, instance.catalogues);
    this.undoer = new Undoer(this.own, new Surveyor(this.own, instance.catalogues, this.rivalry));
  }

  get table(): string {
    return this.objects.journal;
  }

  withSession<T>(deadline: Deadline, work: (session: Session) => Promise<T>): Promise<T> {
    return this.own.use(deadline, work);
  }

  /** For the journal's own DDL. */
  private withInstallLock<T>(session: Session, deadline: Deadline, work: () => Promise<T>): Promise<T> {
    const logged = session.inTransaction ? 'leave' : 'remove';
    const locked = (): Promise<T> =>
      session.run(INSTALL_LOCK).then(() => pastEventTriggers(session, work, { logged }));
    return retrying(session, deadline, () => transact(session, locked), lostRaceForTable);
  }

  private async open(session: Session): Promise<'whole' | 'damaged' | 'missing'> {
    const found = await openJournalObjects(session);
    if (!found) return 'missing';
    this.objects = found.objects;
    return found.wasDamaged ? 'damaged' : 'whole';
  }

  async find(session: Session, deadline: Deadline): Promise<boolean> {
    const state = await this.withInstallLock(session, deadline, () => this.open(session));
    if (state === 'damaged') warnOfLostJournal();
    return state !== 'missing';
  }

  async install(
    session: Session,
    deadline: Deadline,
    settings: RunSettings,
    isIgnored: IsIgnored,
  ): Promise<void> {
    const setup = { settings, isIgnored };
    const { hasLostEntries, onCommit } = await this.withInstallLock(session, deadline, async () => {
      const state = await this.open(session);
      if (state === 'missing') this.objects = await createJournal(session);
      // A tracker that joins the run seals the entries so far.
      else if (this.setup) await markShiftedEntries(session, this.table);
      const onCommit = await this.watcher.watchAll(session, setup);
      await muteForeignTriggers(session);
      const isNew = await this.register(session, settings);
      return { hasLostEntries: state === 'damaged' || (isNew && this.setup !== undefined), onCommit };
    });
    this.setup = setup;
    onCommit();
    if (hasLostEntries) warnOfLostJournal();
  }

  /** Returns whether the run was not there yet. */
  private async register(session: Session, { everyone, ignored }: RunSettings): Promise<boolean> {
    const [row] = await session.rows<{ isNew: boolean; last: string }>(`
      INSERT INTO ${this.objects.runs} VALUES (${this.run}, ${everyone}, ${session.dialect.values.text(JSON.stringify(ignored))})
      ON CONFLICT (id) DO UPDATE SET everyone = excluded.everyone, ignored = excluded.ignored
      RETURNING xmax = 0 AS "isNew", (SELECT coalesce(max(id), 0)::text FROM ${this.table}) AS last`);
    if (!everyone) this.rivalry.since = undefined;
    else if (row?.isNew || this.rivalry.since === undefined) this.rivalry.since = row?.last;
    return row?.isNew === true;
  }

  async reinstall(session: Session, deadline = new Deadline(DEFAULT_TIMEOUT)): Promise<void> {
    if (this.setup) await this.install(session, deadline, this.setup.settings, this.setup.isIgnored);
  }

  /** Makes the journal again if it was dropped. Returns whether it was there, or null if this role cannot tell. */
  private async ensureExists(session: Session): Promise<boolean | null> {
    const exists = await session.value<boolean | null>(`SELECT ${this.objects.exist}`);
    if (exists === false) await this.reinstall(session);
    return exists ?? null;
  }

  async attend(session: Session, deadline: Deadline): Promise<void> {
    const isRegistered = `SELECT id FROM ${this.objects.runs} WHERE id = ${this.run}`;
    if ((await this.ensureExists(session)) && (await session.value(isRegistered)) === undefined)
      await this.reinstall(session, deadline);
    await markShiftedEntries(session, this.table);
    await this.watcher.watchOthersTables(session);
    const { since } = this.rivalry;
    if (since === undefined) return;
    await this.own.showInUse(session);
    const rivals = await session.value<Rival[] | null>(
      `SELECT ${rivalsOf(this.objects, String(this.run), since)}`,
    );
    await this.rivalry.adopt(session, this.objects, rivals);
  }

  async otherRuns(session: Session): Promise<StoredRun[]> {
    const { runs, journal } = this.objects;
    const rows = await session.rows<Omit<StoredRun, 'ignored'> & { ignored: string }>(`
      SELECT id, ignored, entries::int, NOT pg_try_advisory_xact_lock_shared(${LOCK}, id) AS "isLive"
      FROM ${runs}, LATERAL (SELECT count(*) AS entries, max(entry.id) AS last FROM ${journal} entry WHERE run = ${runs}.id) written
      WHERE id <> ${this.run} ORDER BY last DESC NULLS LAST`);
    return rows.map((row) => ({ ...row, ignored: JSON.parse(row.ignored) as string[] }));
  }

  prepare(connection: Connection): Promise<void> {
    return this.marks.ensure(connection);
  }

  async send(call: Call, next: Send, calledCode?: string[]): Promise<Response> {
    const { request, statements, session, transactions } = call;
    // Another instance's writes are journalled as everyone's are.
    if (session.db === this.instance.db) await this.marks.ensure(session.connection);
    const send = (): Promise<Response> => {
      this.watcher.sending(call);
      return next(request).catch(explainRefusal);
    };
    if (!this.setup) return send();
    if (this.setup.settings.everyone && !this.own.isInUse && statements.some(changesData))
      await this.own.use(new Deadline(DEFAULT_TIMEOUT), (own) => this.own.showInUse(own));
    await this.watcher.beforeWrites(call, calledCode);
    if (!mayChangeTables(statements, calledCode)) return send();

    this.watcher.schemaChanged();
    // A role that the app has switched to may have no right to the journal. The next write looks for new tables.
    if ((await this.ensureExists(session)) === null) return send().finally(() => this.watcher.askAgain());
    let response!: Response;
    await this.watcher.aroundDdl(call, calledCode, () =>
      this.alteredTables.around(session, this.table, async () => {
        response = await send();
        session.inTransaction = transactions.open.has(session.connection);
        return (await this.ensureExists(session)) === true;
      }),
    );
    await muteForeignTriggers(session);
    return response;
  }

  async undo(
    session: Session,
    range: JournalRange,
    isIgnored: IsIgnored,
    deadline: Deadline,
  ): Promise<Table[]> {
    this.watcher.askAgain();
    if (this.setup?.settings.everyone) await this.own.showInUse(session);
    const attempt = (): Promise<Undone> =>
      retrying(session, deadline, () => this.undoer.undo(session, this.objects, range, isIgnored));
    const undone = await attempt().catch(async (error: unknown) => {
      if (!(error instanceof JournalGone)) throw error;
      await this.reinstall(session, deadline);
      return attempt();
    });
    const { touched } = undone;
    // TRUNCATE … RESTART IDENTITY has set counters below the rows that are now back.
    await catchUpCounters(
      session,
      unique(touched.filter(({ actions }) => actions.includes('D')).map(({ table }) => table)),
    );
    await this.watcher.watchOthersTables(session, undone.newest);
    await this.watcher.report(session, undone);
    return unique(touched.map(({ table }) => table));
  }

  async pending(session: Session, range: JournalRange, isIgnored: IsIgnored): Promise<PendingChange[]> {
    return pendingChanges(
      session,
      await this.instance.catalogues.fresh(session),
      this.table,
      range,
      isIgnored,
    );
  }

  readonly counters = postgresCounterReader;

  async uninstall(session: Session, runs: number[], deadline: Deadline, onlyIfClean = false): Promise<void> {
    const { setup } = this;
    // From here on, the app's statements must not make the journal again.
    this.setup = undefined;
    try {
      await this.withInstallLock(session, deadline, async () => {
        if ((await this.open(session)) === 'missing') return;
        const { objects } = this;
        const ids = `'{${runs.join(',')}}'`;
        await session.run(`DELETE FROM ${objects.runs} WHERE id = ANY (${ids})`);
        const isLast = (await session.value(`SELECT id FROM ${objects.runs} LIMIT 1`)) === undefined;
        if (isLast) await session.run(objects.triggerRemoval);
        const { rowCount } = await session.run(`DELETE FROM ${objects.journal} WHERE run = ANY (${ids})`);
        if (onlyIfClean && rowCount > 0) throw new NewEntries();
        if (isLast) await session.script(objects.tableRemoval);
      });
    } catch (error) {
      this.setup = setup;
      throw error;
    }
  }

  async disconnect(): Promise<void> {
    await Promise.all([this.marks.removeAll(), this.own.close()]);
  }
}
