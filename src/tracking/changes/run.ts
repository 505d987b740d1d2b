import { randomInt } from 'node:crypto';
import type { Sequelize } from 'sequelize';
import { OWN_PREFIX } from '../../database/catalogue';
import { openTransactionError } from '../../database/connect';
import { requireTestDatabase, type GuardOptions } from '../../database/guard';
import { pipelineOf, type Call, type Pipeline } from '../../database/pipeline';
import { virtualConnections, type Session } from '../../database/session';
import {
  retract,
  type CommitListener,
  type OpenTransaction,
  type Retraction,
} from '../../database/transaction-log';
import { errorField, warn } from '../../errors';
import type { Response, Send } from '../../sequelize/drivers/driver';
import { listenToPool } from '../../sequelize/pool';
import { changesData, isControl } from '../../sql/statements';
import { Deadline } from '../../support/clock';
import { getOrCreate } from '../../support/collections';
import { Mutex } from '../../support/mutex';
import { Underway } from '../underway';
import { DdlNotice } from './ddl-notice';
import { explaining, journalFor } from './journals';
import { inSpan, OPEN_LAYER, type Journal, type RunSettings, type Spared } from './journal';

/** One `trackChanges` tracker, as its run sees it. */
export interface Member extends GuardOptions, RunSettings {
  timeout: number;
  spared: Spared;
  /** The last sealed layer from before it started. Set once it has been admitted. */
  start?: number;
  /** The guard's refusal, which will not change. */
  refusal?: Error;
}

// What Sequelize sends for showAllTables and showAllSchemas, and so for dropAllTables and dropAllSchemas.
const LISTING =
  /SELECT (name FROM `sqlite_master` WHERE type='table' and|table_name FROM information_schema\.tables WHERE table_schema|schema_name FROM information_schema\.schemata WHERE schema_name <>)/;

function hideOwnObjects(response: Response): Response {
  const rows = response.results.at(-1)?.rows ?? [];
  rows.splice(0, Infinity, ...rows.filter((row) => !String(Object.values(row)[0]).startsWith(OWN_PREFIX)));
  return response;
}

/** The journalling of one Sequelize instance. Its trackers share it: each undoes the layers since its own start. */
export class Run {
  readonly id = randomInt(1, OPEN_LAYER);
  readonly journal: Journal;
  readonly ddl = new DdlNotice();
  private readonly pipeline: Pipeline;
  private readonly members = new Set<Member>();
  private readonly admitting = new Mutex();
  private readonly writing = new WeakSet<OpenTransaction>();
  private readonly detach: (() => void)[];
  /** What other trackers noted of the journalled writes, by layer. */
  private retractions: { layer: number; list: Retraction[] }[] = [];
  private readonly underway = new Underway();
  /** Something may have been written since the last undo. */
  isDirty = false;
  private sealed = 0;
  private installed = false;
  private closed = false;

  constructor(private readonly db: Sequelize) {
    this.pipeline = pipelineOf(db);
    this.journal = journalFor(db, this.id);
    const { commitListeners } = this.pipeline.transactions;
    const onCommit: CommitListener = (connection, list) => {
      const ofRows = list.filter(({ table }) => table);
      if (ofRows.length > 0 && !virtualConnections.has(connection))
        this.retractions.push({ layer: OPEN_LAYER, list: ofRows });
    };
    commitListeners.add(onCommit);
    this.detach = [
      () => commitListeners.delete(onCommit),
      this.pipeline.use((call, next) => this.intercept(call, next), 'outer'),
      listenToPool(db, {
        prepare: async (connection) => {
          if (this.journal.prepare)
            await this.start()
              .then(() => this.journal.prepare?.(connection))
              .catch(() => undefined);
        },
        close: () => this.close(),
      }),
    ];
  }

  add(member: Member): void {
    this.members.add(member);
  }

  /** Admits the members that are waiting. Any failure comes again with the next write or clean. */
  async start(call?: Call): Promise<void> {
    const waiting = [...this.members].find((member) => member.start === undefined);
    if (waiting?.refusal) throw waiting.refusal;
    if (waiting) await this.withJournal(waiting, () => Promise.resolve(), call);
  }

  /** Runs `work` once the journal is installed, and the members that joined since are admitted. */
  withJournal<T>(
    member: Member,
    work: (session: Session, deadline: Deadline) => Promise<T>,
    call?: Call,
    deadline = new Deadline(member.timeout),
  ): Promise<T> {
    const admitAndWork = async (session: Session): Promise<T> => {
      for (const waiting of this.members)
        if (waiting.start === undefined)
          await this.admitting.run(() => this.admit(session, waiting, deadline));
      return work(session, deadline);
    };
    return explaining(this.db, deadline, () => this.journal.withSession(deadline, admitAndWork, call));
  }

  private async admit(session: Session, member: Member, deadline: Deadline): Promise<void> {
    if (member.start !== undefined) return;
    await requireTestDatabase(session, 'trackChanges', member).catch((error: Error) => {
      if (errorField(error, 'code') === 'NOT_A_TEST_DATABASE') member.refusal = error;
      throw error;
    });
    await this.configure(session, deadline);
    if (this.installed) await this.seal(session);
    else await this.reportLeftovers(session);
    this.installed = true;
    member.start = this.sealed;
  }

  private configure(session: Session, deadline: Deadline): Promise<void> {
    const members = [...this.members];
    const settings = {
      everyone: members.some(({ everyone }) => everyone),
      ignored:
        members[0]?.ignored.filter((name) => members.every(({ ignored }) => ignored.includes(name))) ?? [],
    };
    return this.journal.install(session, deadline, settings, (catalogue, table) =>
      members.every(({ spared }) => spared(catalogue, table)),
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

  private async intercept(call: Call, next: Send): Promise<Response> {
    const { request, statements, session } = call;
    // What runs inside a test's transaction is rolled back with it.
    if (session.isVirtual) return next(request);
    // Before a read too: installing needs locks that a transaction might hold once it is under way.
    const started = await this.start(call).then(
      () => true,
      (error: Error) => (statements.some(changesData) ? Promise.reject(error) : false),
    );
    if (!started || statements.every((statement) => statement.kind === 'read' || isControl(statement))) {
      return LISTING.test(request.sql) ? hideOwnObjects(await next(request)) : next(request);
    }
    this.isDirty = true;
    this.underway.add(call);
    return this.journalled(call, next).finally(() => this.underway.delete(call));
  }

  private async journalled(call: Call, next: Send): Promise<Response> {
    const { request, session } = call;
    const notice = await this.ddl.before(call, this.sealed);
    const response = await this.journal.send(call, next);
    if (LISTING.test(request.sql)) hideOwnObjects(response);
    notice();
    const transaction = this.pipeline.transactions.open.get(session.connection);
    if (transaction) this.writing.add(transaction);
    return response;
  }

  /** Uncommitted entries are out of sight, so wait for the transactions that may have some. */
  async settle(deadline: Deadline): Promise<void> {
    await this.underway.settle(deadline);
    const isSettled = (): boolean =>
      !this.pipeline.openTransactions().some((transaction) => this.writing.has(transaction));
    if (!isSettled() && !(await deadline.until(isSettled))) throw openTransactionError(deadline);
  }

  async seal(session: Session): Promise<number> {
    const layer = this.sealed + 1;
    await session.run(
      `UPDATE ${this.journal.table} SET layer = ${layer} WHERE run = ${this.id} AND layer = ${OPEN_LAYER}`,
    );
    for (const entry of this.retractions) entry.layer = Math.min(entry.layer, layer);
    return (this.sealed = layer);
  }

  async forget(session: Session, after: number): Promise<void> {
    await session.run(`DELETE FROM ${this.journal.table} WHERE ${inSpan({ run: this.id, after })}`);
    this.takeRetractions(after);
  }

  private takeRetractions(after: number): Retraction[] {
    this.isDirty = false;
    this.ddl.forget(after);
    const taken = this.retractions.filter(({ layer }) => layer > after).flatMap(({ list }) => list);
    this.retractions = this.retractions.filter(({ layer }) => layer <= after);
    return taken;
  }

  /** Tells other trackers that the writes to these tables are undone. */
  undone(after: number, tables: { sql: string }[]): void {
    retract(this.takeRetractions(after).filter(({ table }) => tables.some(({ sql }) => sql === table?.sql)));
  }

  async remove(member: Member): Promise<void> {
    const isLast = this.members.size === 1;
    const deadline = new Deadline(member.timeout);
    this.members.delete(member);
    const leave = async (session: Session): Promise<void> => {
      if (!isLast) return this.configure(session, deadline);
      const empty = (await this.journal.otherRuns(session)).filter(
        ({ isLive, entries }) => !isLive && entries === 0,
      );
      await this.journal.uninstall(session, [this.id, ...empty.map(({ id }) => id)], deadline);
    };
    try {
      if (this.installed && !this.closed)
        await explaining(this.db, deadline, () => this.journal.withSession(deadline, leave));
    } catch (error) {
      this.members.add(member);
      throw error;
    }
    if (isLast) await this.close();
  }

  get isClosed(): boolean {
    return this.closed;
  }

  private async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    runs.delete(this.db);
    for (const detach of this.detach) detach();
    await this.journal.disconnect();
  }
}

const runs = new WeakMap<Sequelize, Run>();

export const runOf = (db: Sequelize): Run => getOrCreate(runs, db, () => new Run(db));
