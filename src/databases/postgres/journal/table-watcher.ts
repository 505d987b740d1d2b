import type { CatalogueCache } from '../../../instance/catalogue-cache';
import type { Call } from '../../../instance/pipeline';
import type { Session } from '../../../session/session';
import { isWrite } from '../../../sql/statements';
import type { IsIgnored, RunSettings } from '../../shared/journal';
import { BlindSpots } from './blind-spots';
import type { JournalObjects } from './definitions';
import { KnownWatched } from './known-watched';
import { TablesMadeUnseen } from './made-unseen';
import type { ChangedRelation } from './undo-statement';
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

/** Keeps the journal's triggers on every table, and warns of the tables that have gone without. */
export class TableWatcher {
  private readonly known = new KnownWatched();
  private readonly blindSpots = new BlindSpots();
  private readonly madeUnseen: TablesMadeUnseen;
  private hasAsked = false;

  constructor(
    private readonly journal: WatchingJournal,
    private readonly catalogues: CatalogueCache,
  ) {
    this.madeUnseen = new TablesMadeUnseen(catalogues);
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

  async watchOnAppConnection(call: Call): Promise<UnwatchedTable[]> {
    const { session } = call;
    const { setup } = this.journal;
    const tables = setup ? this.known.claim(await this.tablesToWatch(session, setup), call) : [];
    await watchOneByOne(session, this.journal.objects, tables);
    return tables;
  }

  /** Another connection may have made a table, or made one anew. Asked once a test, and for each name not seen before. */
  async watchNewTables(call: Call): Promise<void> {
    const { known, journal } = this;
    const { session, statements } = call;
    const written = statements.filter(isWrite).map(({ table }) => table ?? { name: '' });
    const unseen = written.filter((table) => !known.has(table, session.connection));
    if (written.length === 0 || (this.hasAsked && unseen.length === 0)) return;
    const [{ newest, isWatched } = { newest: null }] = await session.rows<{
      newest: string | null;
      isWatched?: boolean;
    }>(
      `SELECT CASE WHEN ${journal.objects.exist} IS NOT FALSE THEN max(oid)::text END AS newest, ${areWatched(unseen)} AS "isWatched" FROM pg_class`,
    );
    if (newest === null) await journal.reinstall(session);
    else {
      const isAllWatched = newest === known.newest && isWatched;
      await this.madeUnseen.note(session, newest, isAllWatched ? [] : await this.watchOnAppConnection(call));
    }
    [known.newest, this.hasAsked] = [newest ?? undefined, true];
    known.add(written);
  }

  askAgain(): void {
    this.hasAsked = false;
  }

  schemaChanged(): void {
    this.madeUnseen.schemaChanged();
  }

  /** Call after each undo. */
  async report(session: Session, touched: ChangedRelation[], isIgnored: IsIgnored): Promise<void> {
    await this.blindSpots.report(session, touched);
    await this.madeUnseen.report(session, isIgnored);
  }
}
