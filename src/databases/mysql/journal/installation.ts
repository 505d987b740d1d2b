import { warn } from '../../../errors';
import type { InstanceState } from '../../../instance/state';
import type { Session } from '../../../session/session';
import { bestEffort } from '../../../support/best-effort';
import { listTables } from '../../../support/list-names';
import {
  type IsIgnored,
  NewEntries,
  OPEN_LAYER,
  type RunSettings,
  warnOfLostJournal,
  warnOfUnwatchedRows,
} from '../../shared/journal';
import { errorNumberOf, NO_SUCH_TABLE } from '../errors';
import type { JournalConnection } from './connection';
import { OUTSIDERS } from './definitions';
import { dropTrigger, ownAmong, readTriggers } from './installed-triggers';
import { openJournal, readRuns, type RegisteredRun, registration, settleOutsiders } from './runs';
import { holdingRows, Truncations } from './truncations';
import { type SchemaNews, WatchList } from './watch-list';

export interface Setup {
  settings: RunSettings;
  isIgnored: IsIgnored;
}

/** One run's part in the journal's tables and triggers, which all the runs on a database share. */
export class Installation {
  /** Undefined until the run is installed, and once it is leaving. */
  setup: Setup | undefined;
  readonly truncations = new Truncations();
  /** The instance has changed the schema since the last survey. */
  hasSentDdl = false;
  private list: WatchList | undefined;

  constructor(
    private readonly instance: InstanceState,
    private readonly own: JournalConnection,
    private readonly run: number,
  ) {}

  get watchList(): WatchList {
    return (this.list ??= new WatchList(this.own.objects, this.instance.catalogues));
  }

  /** The runs whose entries this one undoes. */
  get runs(): number[] {
    return this.setup?.settings.everyone ? [this.run, OUTSIDERS] : [this.run];
  }

  private async readRuns(session: Session): Promise<RegisteredRun[]> {
    const runs = await readRuns(session, this.own.objects);
    for (const schema of runs.flatMap(({ otherSchemas }) => otherSchemas)) this.watchList.include(schema);
    return runs;
  }

  /** For a recovery: learns the tables, and changes no trigger. */
  find(session: Session): Promise<boolean> {
    return this.own.withInstallLock(session, async () => {
      const state = await openJournal(session, this.own.objects);
      if (state === 'damaged') warnOfLostJournal();
      if (state === 'missing') return false;
      const runs = await this.readRuns(session);
      await settleOutsiders(session, this.own.objects, runs);
      await this.watchList.survey(session);
      await this.noteTruncations(session, runs);
      return true;
    });
  }

  /** Makes what is missing or out of date, and enters the run. DDL is not atomic here, so a first attempt that fails is taken back. */
  install(session: Session, setup: Setup, dropped?: ReadonlyMap<string, string>): Promise<void> {
    const { own, run, watchList, truncations } = this;
    watchList.isConfined = setup.settings.isConfined === true;
    const { objects } = own;
    return own.withInstallLock(session, async () => {
      const state = await openJournal(session, objects);
      if (state === 'missing') await session.script(objects.definitions);
      const runs = await this.readRuns(session);
      const entered = runs.find(({ id }) => id === run);
      if (setup.settings.everyone && !entered?.everyone) await settleOutsiders(session, objects, runs);
      const register = (): Promise<unknown> =>
        session.run(registration(objects, run, setup.settings, watchList.otherSchemas));
      await register();
      const isFirst = this.setup === undefined;
      let news: SchemaNews;
      try {
        news = await watchList.survey(session, setup.isIgnored, dropped);
        if (watchList.otherSchemas.size > 0) await register();
        await own.listenToEveryone(session, setup.settings.everyone);
      } catch (error) {
        if (isFirst) await bestEffort('take the journal away again', this.uninstall(session, [run], false));
        throw error;
      }
      this.setup = setup;
      const hasLostEntries = state === 'damaged' || (!isFirst && !entered);
      if (hasLostEntries) warnOfLostJournal();
      await this.noteTruncations(session, hasLostEntries ? [] : runs);
      if (isFirst) await truncations.noteRows(session, [...watchList.byToken.values()]);
      else if (!dropped) await this.reportBlindSpots(session, news, setup);
      this.hasSentDdl = false;
    });
  }

  /** Whoever notices first tells the other runs. A dead one minds only if the table was its concern. */
  private async noteTruncations(session: Session, runs: RegisteredRun[]): Promise<void> {
    const { journal } = this.own.objects;
    for (const table of await this.truncations.find(session, [...this.watchList.byToken.values()])) {
      const writers = await session.rows<{ run: number }>(
        `SELECT DISTINCT run FROM ${journal} WHERE token = '${table.token}'`,
      );
      const concerned = runs.filter(
        ({ id, isLive, everyone }) => isLive || everyone || writers.some(({ run }) => run === id),
      );
      await session.script(concerned.map(({ id }) => table.log('truncated', { run: id })));
    }
  }

  /** Brings the triggers up to date if anyone has changed the schema, and mends the journal. Returns every run. */
  async refresh(session: Session): Promise<RegisteredRun[]> {
    const { setup } = this;
    if (!setup) return [];
    const runs = await this.readRuns(session).catch((error: Error) =>
      errorNumberOf(error) === NO_SUCH_TABLE ? [] : Promise.reject(error),
    );
    const isEntered = runs.some(({ id }) => id === this.run);
    if (isEntered && !this.hasSentDdl && (await this.watchList.isCurrent(session))) return runs;
    await this.install(session, setup);
    return this.readRuns(session);
  }

  /** What was written while the triggers lagged behind the schema. */
  private async reportBlindSpots(
    session: Session,
    news: SchemaNews,
    { settings, isIgnored }: Setup,
  ): Promise<void> {
    const { catalogue } = this.watchList;
    const isNew = settings.everyone || this.hasSentDdl;
    const added = news.added.filter(
      (table) =>
        isNew && catalogue && table.schema === this.own.objects.schema && !isIgnored(catalogue, table),
    );
    warnOfUnwatchedRows(await holdingRows(session, added));
    if (this.hasSentDdl || news.withNewCascades.length === 0) return;
    const tokens = await session.rows<{ token: string }>(
      `SELECT DISTINCT token FROM ${this.own.objects.journal} WHERE run IN (${this.runs.join(', ')}) AND layer = ${OPEN_LAYER} AND action <> 'insert'`,
    );
    const parents = news.withNewCascades.filter((parent) =>
      tokens.some(({ token }) => token === parent.token),
    );
    if (parents.length > 0)
      warn(
        'CANNOT_UNDO',
        `Another connection changed the foreign keys into ${listTables(parents.map(({ table }) => table))} during the test. What a new cascade has reached is not put back.`,
      );
  }

  /** Strikes out these runs, and takes everything away if no other remains. After a failure this run is installed as before. */
  uninstall(session: Session, ids: number[], onlyIfClean: boolean): Promise<void> {
    const { own, setup, watchList, runs } = this;
    const { objects } = own;
    const checkClean = async (): Promise<void> => {
      const entry = `SELECT 1 FROM ${objects.journal} WHERE run IN (${runs.join(', ')}) LIMIT 1`;
      if (onlyIfClean && (await session.value(entry)) !== undefined) throw new NewEntries();
    };
    return own.withInstallLock(session, async () => {
      if ((await openJournal(session, objects)) === 'missing') await session.script(objects.definitions);
      await checkClean();
      const remaining = (await this.readRuns(session)).filter(({ id }) => !ids.includes(id));
      if (remaining.length === 0) {
        try {
          const triggers = [...(await readTriggers(session, watchList.schemas)).values()].flat();
          await session.script(ownAmong(objects, triggers).map(dropTrigger));
          await checkClean();
        } catch (error) {
          const dropped = new Map([...watchList.byToken].map(([token, { table }]) => [table.sql, token]));
          if (setup) await bestEffort('put the triggers back', this.install(session, setup, dropped));
          throw error;
        }
      }
      this.setup = undefined;
      await own.listenToEveryone(session, false);
      const struck = [...ids, ...(remaining.some(({ everyone }) => everyone) ? [] : [OUTSIDERS])].join(', ');
      await session.script(
        remaining.length === 0
          ? [`DROP TABLE ${objects.journal}, ${objects.runs}, ${objects.generations}, ${objects.format}`]
          : [
              `DELETE FROM ${objects.journal} WHERE run IN (${struck || 'NULL'})`,
              `DELETE FROM ${objects.runs} WHERE id IN (${struck || 'NULL'})`,
            ],
      );
    });
  }
}
