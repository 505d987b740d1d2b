import type { CatalogueCache } from '../../../instance/catalogue-cache';
import type { Call } from '../../../instance/pipeline';
import type { Session } from '../../../session/session';
import { makesTable } from '../../../sql/create-table';
import { isSetting, isWrite, type TableName } from '../../../sql/statements';
import { bestEffort } from '../../../support/best-effort';
import { Deadline, DEFAULT_TIMEOUT } from '../../../support/clock';
import type { IsIgnored, RunSettings } from '../../shared/journal';
import { mayWrite, switchesWithoutWriting } from './app-statements';
import { BlindSpots } from './blind-spots';
import type { JournalObjects } from './definitions';
import { KnownWatched } from './known-watched';
import { TablesMadeUnseen } from './made-unseen';
import { TRIGGER_VERSIONS, TriggersSwitchedOff } from './switched-off';
import type { Undone } from './undo';
import {
  areWatched,
  findUnwatchedTables,
  NEWEST_RELATION,
  type UnwatchedTable,
  watchOneByOne,
  watchStatements,
} from './watch-tables';

export interface Setup {
  settings: RunSettings;
  isIgnored: IsIgnored;
}

/** What the watcher needs of its journal. Both fields may change while it waits for an answer. */
interface WatchingJournal {
  readonly objects: JournalObjects;
  readonly setup: Setup | undefined;
  reinstall(session: Session): Promise<void>;
  withSession(deadline: Deadline, work: (own: Session) => Promise<unknown>): Promise<unknown>;
}

interface Watching {
  /** Null if the journal is gone. */
  newest: string | null;
  versions: string;
  isWatched: boolean;
  isReadOnly: boolean;
}

/** Keeps the journal's triggers on every table, and warns of the tables that have gone without. */
export class TableWatcher {
  private readonly known = new KnownWatched();
  private readonly blindSpots = new BlindSpots();
  private readonly madeUnseen: TablesMadeUnseen;
  private readonly switchedOff: TriggersSwitchedOff;
  private hasAsked = false;
  /** Since the last undo. */
  private mayHaveWritten = false;
  /** The last call was DDL, after which all tables were watched. */
  private followsDdl = false;

  constructor(
    private readonly journal: WatchingJournal,
    private readonly catalogues: CatalogueCache,
  ) {
    this.madeUnseen = new TablesMadeUnseen(catalogues);
    this.switchedOff = new TriggersSwitchedOff(catalogues);
  }

  private get journalsEveryone(): boolean {
    return this.journal.setup?.settings.everyone ?? false;
  }

  /** Whether it matters that a trigger has been off since the last undo. */
  private get mayHaveMissedWrites(): boolean {
    return this.journal.setup !== undefined && (this.mayHaveWritten || this.journalsEveryone);
  }

  /** For the journal's own transaction. Call the result once that has committed. */
  async watchAll(session: Session, setup: Setup): Promise<() => void> {
    const newest = await session.value(`SELECT ${NEWEST_RELATION}`);
    const tables = await this.tablesToWatch(session, setup);
    await session.script(tables.flatMap((table) => watchStatements(this.journal.objects, table)));
    if (!this.mayHaveMissedWrites) await this.switchedOff.settle(session);
    await this.madeUnseen.note(session, tables);
    return () => {
      this.known.newest = newest;
      if (setup.settings.everyone && newest) this.madeUnseen.begin(newest);
    };
  }

  /** For the journal's own connection. No write of this instance may ever come to a table that another process has made. */
  async watchOthersTables(own: Session, newest?: string): Promise<void> {
    if (!this.journalsEveryone) return;
    newest ??= await own.value(`SELECT ${NEWEST_RELATION}`);
    if (newest !== this.known.newest && (await this.watchOnOwnConnection(own))) this.known.newest = newest;
  }

  /** Passes over the tables that are locked. Returns whether there were none. */
  private async watchOnOwnConnection(own: Session): Promise<boolean> {
    const { objects, setup } = this.journal;
    const tables = setup ? await this.tablesToWatch(own, setup) : [];
    let watched = 0;
    for (const table of tables)
      await bestEffort(
        `watch ${table.name} yet`,
        watchOneByOne(own, objects, [table]).then(() => watched++),
      );
    await this.madeUnseen.note(own, tables);
    if (!this.mayHaveMissedWrites) await this.switchedOff.settle(own);
    return watched === tables.length;
  }

  private async tablesToWatch(session: Session, { settings, isIgnored }: Setup): Promise<UnwatchedTable[]> {
    const tables = await findUnwatchedTables(session);
    const forbidden = tables.filter(({ allowed }) => !allowed);
    if (forbidden.length === 0) this.blindSpots.clear();
    else
      this.blindSpots.update(await this.catalogues.fresh(session), forbidden, isIgnored, settings.everyone);
    return tables.filter(({ allowed }) => allowed);
  }

  private async watchOnAppConnection(call: Call): Promise<UnwatchedTable[]> {
    const { session } = call;
    const { setup } = this.journal;
    const tables = setup ? this.known.claim(await this.tablesToWatch(session, setup), call) : [];
    await watchOneByOne(session, this.journal.objects, tables);
    return tables;
  }

  /** Another connection may have made a table, or made one anew. Asked once a test, and for each name not seen before. */
  async beforeWrites(call: Call, calledCode: string[] = []): Promise<void> {
    const { known } = this;
    const written = call.statements.filter(isWrite).map(({ table }) => table ?? { name: '' });
    const unseen = written.filter((table) => !known.has(table, call.session.connection));
    const writes = written.length > 0 || calledCode.some(mayWrite);
    if (writes && (!this.hasAsked || unseen.length > 0)) await this.catchUp(call, unseen);
  }

  /** Call as each of the app's calls is sent. */
  sending({ statements }: Call): void {
    this.mayHaveWritten ||= !statements.every(isSetting);
    this.followsDdl = false;
  }

  /** Watches the tables that have gone without, and notes them for {@link report}. */
  private async catchUp(call: Call, unseen: TableName[]): Promise<void> {
    const { known, journal } = this;
    const { session } = call;
    const [{ newest, versions, isWatched, isReadOnly }] = (await session.rows(`
      SELECT CASE WHEN ${journal.objects.exist} IS NOT FALSE THEN ${NEWEST_RELATION} END AS newest, ${TRIGGER_VERSIONS} AS versions,
        ${areWatched(unseen)} AS "isWatched", current_setting('transaction_read_only')::bool AS "isReadOnly"`)) as [
      Watching,
    ];
    // First on the journal's connection. The app's may have switched to a role with fewer rights, and its transaction would keep the locks.
    if (
      newest !== null &&
      !this.hasAsked &&
      (newest !== known.newest || !this.switchedOff.isSettled(versions))
    )
      await journal.withSession(new Deadline(DEFAULT_TIMEOUT), (own) => this.watchOnOwnConnection(own));
    if (isReadOnly) return;
    if (newest === null) await journal.reinstall(session);
    else {
      if (newest !== known.newest || !isWatched)
        await this.madeUnseen.note(session, await this.watchOnAppConnection(call));
      this.madeUnseen.begin(newest);
    }
    [this.hasAsked, known.newest] = [true, newest ?? undefined];
    known.add(unseen);
  }

  /** Sends a call after which tables may lack our triggers, or have them off. For the writes within it, that is too late. */
  async aroundDdl(call: Call, calledCode: string[] | undefined, send: () => Promise<void>): Promise<void> {
    const { request, session, statements } = call;
    // So that what earlier writes have done is not put down to the DDL.
    if (!this.followsDdl || this.journalsEveryone) await this.catchUp(call, []);
    const sendAndWatch = async (): Promise<void> => {
      await send();
      const tables = await this.watchOnAppConnection(call);
      // Of a table that the text itself makes, the warning about DDL speaks.
      if (!makesTable(request.sql)) await this.madeUnseen.note(session, tables);
    };
    if (switchesWithoutWriting(statements, calledCode))
      await this.switchedOff.excuse(call, this.mayHaveMissedWrites, sendAndWatch);
    else await sendAndWatch();
    this.followsDdl = true;
  }

  askAgain(): void {
    this.hasAsked = this.followsDdl = false;
  }

  schemaChanged(): void {
    this.madeUnseen.schemaChanged();
  }

  /** Call after each undo. What is found here is found only once, so it is reported if any tracker watches the table. */
  async report(own: Session, { touched, triggerVersions, newest }: Undone): Promise<void> {
    const { mayHaveMissedWrites } = this;
    const { setup } = this.journal;
    this.mayHaveWritten = false;
    await this.blindSpots.report(own, touched);
    if (!setup) return;
    const { everyone } = setup.settings;
    await this.madeUnseen.report(own, newest, everyone, setup.isIgnored);
    if (everyone) this.madeUnseen.begin(this.known.newest ?? newest);
    if (mayHaveMissedWrites && (await this.switchedOff.report(own, triggerVersions, setup.isIgnored)))
      await this.watchOnOwnConnection(own).then(() => this.switchedOff.settle(own));
  }
}
