import type { CatalogueCache } from '../../../instance/catalogue-cache';
import type { Call } from '../../../instance/pipeline';
import type { Session } from '../../../session/session';
import { makesTable } from '../../../sql/create-table';
import { isWrite, type TableName } from '../../../sql/statements';
import { bestEffort } from '../../../support/best-effort';
import type { IsIgnored, RunSettings } from '../../shared/journal';
import { mayWrite } from './app-statements';
import { BlindSpots } from './blind-spots';
import type { JournalObjects } from './definitions';
import { KnownWatched } from './known-watched';
import { TablesMadeUnseen } from './made-unseen';
import { TriggersSwitchedOff, WEAK_TRIGGERS } from './switched-off';
import type { Undone } from './undo';
import {
  areWatched,
  findUnwatchedTables,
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
}

interface Watching {
  /** Null if the journal is gone. */
  newest: string | null;
  weakTriggers: string | null;
  isWatched: boolean;
}

/** Keeps the journal's triggers on every table, and warns of the tables that have gone without. */
export class TableWatcher {
  private readonly known = new KnownWatched();
  private readonly blindSpots = new BlindSpots();
  private readonly madeUnseen: TablesMadeUnseen;
  private readonly switchedOff: TriggersSwitchedOff;
  private hasAsked = false;
  /** Since the last undo. Until then, triggers that were off have missed nothing. */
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

  /** For the journal's own transaction. Call the result once that has committed. */
  async watchAll(session: Session, setup: Setup): Promise<() => void> {
    const newest = await session.value('SELECT max(oid)::text FROM pg_class');
    const tables = await this.tablesToWatch(session, setup);
    await session.script(tables.flatMap((table) => watchStatements(this.journal.objects, table)));
    return () => void (this.known.newest = newest);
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
  async beforeWrites(call: Call): Promise<void> {
    const { known } = this;
    const written = call.statements.filter(isWrite).map(({ table }) => table ?? { name: '' });
    const unseen = written.filter((table) => !known.has(table, call.session.connection));
    if (written.length > 0 && (!this.hasAsked || unseen.length > 0)) {
      await this.catchUp(call, unseen);
      this.hasAsked = true;
      known.add(written);
    }
  }

  /** Call as each of the app's calls is sent. */
  sending(): void {
    [this.mayHaveWritten, this.followsDdl] = [true, false];
  }

  /** Watches the tables that have gone without, and notes them for {@link report}. */
  private async catchUp(call: Call, unseen: TableName[]): Promise<void> {
    const { known, journal } = this;
    const { session } = call;
    const [{ newest, weakTriggers, isWatched }] = (await session.rows(`
      SELECT CASE WHEN ${journal.objects.exist} IS NOT FALSE THEN max(oid)::text END AS newest,
        ${WEAK_TRIGGERS} AS "weakTriggers", ${areWatched(unseen)} AS "isWatched" FROM pg_class`)) as [
      Watching,
    ];
    if (newest === null) await journal.reinstall(session);
    else {
      if (newest !== known.newest || weakTriggers !== known.weakTriggers || !isWatched) {
        const tables = await this.watchOnAppConnection(call);
        await this.madeUnseen.note(session, tables);
        if (this.mayHaveWritten || this.journalsEveryone) this.switchedOff.note(call, tables);
      }
      this.madeUnseen.begin(newest);
    }
    [known.newest, known.weakTriggers] = [newest ?? undefined, weakTriggers];
  }

  /** So that what earlier writes have done is not put down to the DDL. */
  async beforeDdl(call: Call): Promise<void> {
    if (!this.followsDdl || this.journalsEveryone) await this.catchUp(call, []);
  }

  /** Too late for the writes within the call. Of a table that its own text makes, the warning about DDL speaks. */
  async afterDdl(call: Call, calledCode: string | undefined): Promise<void> {
    const { request, session } = call;
    const tables = await this.watchOnAppConnection(call);
    if (!makesTable(request.sql)) await this.madeUnseen.note(session, tables);
    if (mayWrite(request.sql, calledCode)) this.switchedOff.note(call, tables);
    this.followsDdl = true;
  }

  askAgain(): void {
    this.hasAsked = this.followsDdl = false;
  }

  schemaChanged(): void {
    this.madeUnseen.schemaChanged();
  }

  /** Call after each undo. */
  async report(session: Session, { touched, weakTriggers }: Undone, isIgnored: IsIgnored): Promise<void> {
    this.mayHaveWritten = false;
    await this.blindSpots.report(session, touched);
    await this.madeUnseen.report(session, isIgnored);
    if (await this.switchedOff.report(session, weakTriggers, isIgnored))
      await bestEffort('turn the triggers on again', this.journal.reinstall(session));
  }
}
