import { performance } from 'node:perf_hooks';
import type { Sequelize } from 'sequelize';
import { identifyingColumns, type Table } from '../../../database/catalogue';
import { catalogueOf } from '../../../database/catalogue-cache';
import { decodeKey } from '../../../database/conditions';
import { withCleanerSession } from '../../../database/connect';
import { exactOf, text } from '../../../database/dialects/sqlite/values';
import { pipelineOf, type Call } from '../../../database/pipeline';
import type { Session } from '../../../database/session';
import { patiently, transact } from '../../../database/transact';
import { readTuple, tupleList } from '../../../database/values';
import { errorField } from '../../../errors';
import type { Response, Send } from '../../../sequelize/drivers/driver';
import { Deadline, DEFAULT_TIMEOUT } from '../../../support/clock';
import {
  checkFormat,
  inSpan,
  JOURNAL_FORMAT,
  OPEN_LAYER,
  type Journal,
  type PendingChange,
  type RunSettings,
  type Span,
  type Spared,
  type StoredRun,
} from '../journal';
import { FORMAT, JOURNAL, Layout, RUNS } from './layout';
import { setTriggers } from './triggers';
import { undoOnce } from './undo';
import { Watcher } from './watcher';

const INITIAL_WIDTH = 32;
const STARTED = Math.round(performance.timeOrigin);

const DEFINITIONS = [
  `CREATE TABLE ${FORMAT} AS SELECT ${JOURNAL_FORMAT} AS version`,
  `CREATE TABLE ${RUNS} (id INTEGER PRIMARY KEY, pid, started, ignored)`,
  `CREATE TABLE ${JOURNAL} (id INTEGER PRIMARY KEY, run, layer DEFAULT ${OPEN_LAYER}, tbl, action, shape, rid, ${Array.from({ length: INITIAL_WIDTH }, (_, index) => `c${index}`).join(', ')})`,
  `CREATE INDEX ${JOURNAL}_layers ON ${JOURNAL} (run, layer)`,
];

/** SQLite has no server to notice that a client is gone, so a run is known by its process. */
function isRunning(pid: number | null, started: number): boolean {
  if (pid === null) return false;
  // In a container, every run has the same process id.
  if (pid === process.pid)
    return started >= Date.now() - process.uptime() * 1000 - 2000 || started === STARTED;
  try {
    // Signal 0 only asks whether the process exists.
    return process.kill(pid, 0);
  } catch (error) {
    return errorField(error, 'code') === 'EPERM';
  }
}

/** Triggers made for each table copy its rows' values into one wide journal. */
export class SqliteJournal implements Journal {
  readonly table = JOURNAL;
  private readonly watcher: Watcher;
  private settings: RunSettings | undefined;
  /** False if the journal was made inside a transaction that was then rolled back. */
  private isInPlace = false;

  constructor(
    private readonly db: Sequelize,
    private readonly run: number,
  ) {
    this.watcher = new Watcher(db, run);
  }

  withSession<T>(deadline: Deadline, work: (session: Session) => Promise<T>, call?: Call): Promise<T> {
    if (call) return work(call.session);
    return withCleanerSession(this.db, { deadline, direct: true }, async (session) => {
      if (this.settings && !this.isInPlace) await this.install(session, deadline, this.settings);
      return work(session);
    });
  }

  async find(session: Session): Promise<boolean> {
    if ((await session.value(`SELECT name FROM sqlite_master WHERE name = '${FORMAT}'`)) === undefined)
      return false;
    checkFormat(await session.value(`SELECT version FROM ${FORMAT}`));
    return true;
  }

  async install(session: Session, deadline: Deadline, settings: RunSettings): Promise<void> {
    this.watcher.everyone = settings.everyone;
    await this.watcher.unwatch();
    await patiently(session, deadline, () =>
      transact(session, async () => {
        if (!(await this.find(session))) await session.script(DEFINITIONS);
        await session.run(
          `REPLACE INTO ${RUNS} VALUES (${this.run}, ${process.pid}, ${STARTED}, ${text(JSON.stringify(settings.ignored))})`,
        );
        await this.watcher.watchAll(session);
      }),
    );
    [this.settings, this.isInPlace] = [settings, true];
    pipelineOf(this.db).transactions.unlessCommitted(session.connection, {
      run: () => (this.isInPlace = false),
    });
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
    if (this.settings && !this.isInPlace)
      await this.install(call.session, new Deadline(DEFAULT_TIMEOUT), this.settings);
    return this.watcher.send(call, next);
  }

  async undo(session: Session, span: Span, spared: Spared, deadline: Deadline): Promise<Table[]> {
    for (;;) {
      const tables = await undoOnce(session, span, spared, deadline).catch((error: unknown) => {
        if (session.dialect.classify(error) !== 'lock' || deadline.remaining < 100) throw error;
      });
      if (tables) return tables;
    }
  }

  async pending(session: Session, span: Span, spared: Spared): Promise<PendingChange[]> {
    const catalogue = await catalogueOf(this.db).fresh(session);
    const changes: [number, PendingChange][] = [];
    for (const name of await session.rows<{ name: string }>(
      `SELECT DISTINCT tbl AS name FROM ${JOURNAL} WHERE ${inSpan(span)}`,
    )) {
      const table = catalogue.find(name);
      if (!table || spared(catalogue, table)) continue;
      const layout = Layout.of(table);
      const columns = identifyingColumns(table);
      const key = tupleList(columns.map((column) => exactOf(layout.slotOf(column))));
      const sql = `SELECT id, action, ${key} FROM ${layout.entries(inSpan(span))} AND action IN ('insert', 'update', 'delete')`;
      for (const row of await session.rows<{ id: number; action: PendingChange['action'] }>(sql)) {
        changes.push([
          row.id,
          {
            table: table.label,
            key: decodeKey(session.dialect, columns, readTuple(row, columns.length)),
            action: row.action,
          },
        ]);
      }
    }
    return changes.sort(([a], [b]) => a - b).map(([, change]) => change);
  }

  async uninstall(session: Session, runs: number[], deadline: Deadline): Promise<void> {
    await this.watcher.unwatch();
    await patiently(session, deadline, () =>
      transact(session, async () => {
        for (const run of runs) await setTriggers(session, run, 'main', new Map());
        await session.script([
          `DELETE FROM ${JOURNAL} WHERE run IN (${runs.join(', ')})`,
          `DELETE FROM ${RUNS} WHERE id IN (${runs.join(', ')})`,
        ]);
        if ((await session.value(`SELECT id FROM ${RUNS} LIMIT 1`)) === undefined)
          await session.script([JOURNAL, RUNS, FORMAT].map((name) => `DROP TABLE ${name}`));
      }),
    );
    this.settings = undefined;
    catalogueOf(this.db).doubt();
  }

  async disconnect(): Promise<void> {
    if (!this.settings) return;
    // The process lives on, so it has to say that the run does not.
    await this.withSession(new Deadline(100), (session) =>
      session.run(`UPDATE ${RUNS} SET pid = NULL WHERE id = ${this.run}`),
    ).catch(() => undefined);
  }
}
