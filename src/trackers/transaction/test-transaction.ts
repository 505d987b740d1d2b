import { randomUUID } from 'node:crypto';
import type { Dialect } from '../../contracts/dialect';
import type { AppQuery } from '../../contracts/under-test';
import { failedBecause, messageOf, TidyError } from '../../errors';
import { type CommitListener, runRollbackHandlers } from '../../instance/open-transactions';
import type { InstanceState } from '../../instance/state';
import { openTransactionError, stillRunningError } from '../../instance/timeout-errors';
import { acquireWithoutHooks } from '../../sequelize/acquire-hooks';
import type { Response } from '../../sequelize/driver';
import type { Connection } from '../../sequelize/internals';
import type { Acquire } from '../../sequelize/pool';
import type { ReadingConnection } from '../../snapshots/reading-connection';
import { Deadline, now, sleep } from '../../support/clock';
import { debug } from '../../support/debug';
import { Mutex } from '../../support/mutex';
import type { AppConnection, RollbackPoint } from './app-connection';
import { HeldConnection } from './held-connection';
import { IdRestarter } from './id-restarter';
import { type Layer, newLayer } from './layer';
import { Loans } from './loans';
import { TransactionLost } from './real-transaction';
import { lostError } from './errors';
import { TransactionQueue } from './transaction-queue';
import { type TransactionHost, virtualBehind, type VirtualConnection } from './virtual-connection';

interface TestTransactionOptions {
  timeout: number;
  /** A SQLite file is opened anew instead of through the connection that plain queries share. */
  ownConnection: boolean;
  restartIds?: boolean | undefined;
}

/** The transaction around a test: it takes a connection when the first query comes, and gives it back with the rollback. */
export class TestTransaction implements TransactionHost {
  readonly dialect: Dialect;
  readonly turns = new TransactionQueue();
  readonly open = new Set<VirtualConnection>();
  private readonly queue = new Mutex();
  private readonly detachFromPipeline: () => void;
  private acquire: Acquire | undefined;
  private readonly loans: Loans;
  private readonly restarter: IdRestarter | undefined;
  private active: HeldConnection | undefined;
  private layers = [newLayer()];
  private changedSchema = false;
  private lost: TidyError | undefined;
  private problem: TidyError | undefined;
  hasEnded = false;
  /** When a statement last ended. */
  lastActive = now();

  constructor(
    private readonly instance: InstanceState,
    private readonly options: TestTransactionOptions,
  ) {
    const { pipeline, transactions, dialect } = instance;
    const release = pipeline.use();
    const onCommit: CommitListener = (connection, rollbackHandlers) => {
      if (virtualBehind(connection)?.host === this)
        for (const handler of rollbackHandlers) this.topLayer.rollbackHandlers.push(handler);
    };
    transactions.commitListeners.add(onCommit);
    this.dialect = dialect;
    this.loans = new Loans(instance, this);
    this.restarter = options.restartIds ? new IdRestarter(instance, options.timeout) : undefined;
    this.detachFromPipeline = () => {
      transactions.commitListeners.delete(onCommit);
      release();
    };
  }

  private get topLayer(): Layer {
    return this.layers.at(-1) as Layer;
  }

  /** A connection for the app. */
  lend(acquire: Acquire, request: Parameters<Acquire>[0] = {}): Promise<Connection> {
    this.acquire = acquire;
    return this.loans.lend(
      request,
      async () => (this.active ?? (await this.queue.run(() => this.activate()))).connection,
    );
  }

  private async activate(): Promise<HeldConnection> {
    if (this.lost) throw this.lost;
    if (this.active) return this.active;
    if (this.hasEnded || !this.acquire)
      throw new TidyError(
        'TRACKER_STOPPED',
        "A query came after its test's transaction had ended. Await it within the test.",
      );
    const uuid = this.options.ownConnection ? randomUUID() : undefined;
    const connection: { uuid?: string } = await acquireWithoutHooks(
      this.instance.db,
      this.acquire,
      uuid ? { uuid } : {},
    );
    if (uuid) connection.uuid = uuid;
    const outer = virtualBehind(connection);
    if (outer) outer.onCutOff = () => void this.forgetAll(true);
    this.dialect.driver.holdProcess?.(connection, false);
    return (this.active = new HeldConnection(this.instance, connection, {
      topLayer: () => this.topLayer,
      report: (problem) => void (this.problem ??= problem),
    }));
  }

  /** One statement at a time: they all share one connection and its savepoints. */
  private exclusively<T>(work: (active: HeldConnection) => Promise<T>): Promise<T> {
    return this.queue.run(async () => {
      const active = this.active ?? (await this.activate());
      if (this.layers.length > 1) this.topLayer.savepoint ??= active.real.savepoint();
      return this.on(active, work).finally(() => (this.lastActive = now()));
    });
  }

  /** The caller holds the queue. */
  private async on<T>(active: HeldConnection, work: (active: HeldConnection) => Promise<T>): Promise<T> {
    const { holdProcess } = this.dialect.driver;
    holdProcess?.(active.connection, true);
    try {
      return await work(active);
    } catch (error) {
      throw error instanceof TransactionLost ? await this.lose(error) : error;
    } finally {
      if (this.active === active) holdProcess?.(active.connection, false);
    }
  }

  /** It does not begin the transaction, which would hold on to what `work` has seen and locked. */
  withConnectionBeneath<T>(work: (beneath: ReadingConnection) => Promise<T>): Promise<T> {
    return this.exclusively(async ({ real }) => {
      await real.makeWay();
      return work({ connection: real.connection, inTransaction: real.hasBegun });
    });
  }

  /** Gives the connection back if no statement of the test has used it. */
  releaseIfUnused(): void {
    const isUnused =
      this.active?.real.hasBegun === false && this.layers.every(({ leftovers }) => leftovers.isEmpty);
    if (isUnused && this.open.size === 0 && !this.queue.busy) void this.queue.run(() => this.forgetAll());
  }

  send(sender: AppConnection, query: AppQuery, isFromHook: boolean): Promise<Response> {
    this.changedSchema ||= query.statements.some(({ kind }) => kind === 'ddl');
    return this.exclusively(({ queries }) => queries.send(sender, query, isFromHook));
  }

  /** Unlike {@link exclusively}, it takes no connection. Without one, nothing has been written. */
  private ifActive(work: (active: HeldConnection) => Promise<void>): Promise<void> {
    return this.queue.run(async () => this.active && this.on(this.active, work));
  }

  commit(writer: AppConnection): Promise<void> {
    return this.ifActive(({ queries }) => queries.commit(writer));
  }

  commitFailed(connection: Connection): void {
    this.instance.transactions.end(connection, false);
  }

  async rollBack(writer: AppConnection, point: RollbackPoint): Promise<void> {
    if (this.active) await this.exclusively(({ writes }) => writes.rollBack(writer, point));
  }

  settle(writer: AppConnection): Promise<void> {
    return this.ifActive(({ writes }) => writes.settle(writer));
  }

  private async lose(loss: TransactionLost): Promise<TidyError> {
    // What was committed is still there, for other trackers to remove.
    if (loss.wasCommitted) for (const layer of this.layers) layer.rollbackHandlers = [];
    const error = (this.lost = lostError(loss));
    await this.forgetAll(true);
    return error;
  }

  /** The real transaction is over: drops all that depended on it, at once, and gives its connection back. */
  private async forgetAll(isSuspect = false): Promise<void> {
    const { active, layers } = this;
    this.active = undefined;
    this.loans.recall();
    this.forget(0);
    if (!active) return;
    const connection: { uuid?: string | undefined } = active.connection;
    const outer = virtualBehind(connection);
    if (outer) outer.onCutOff = undefined;
    this.dialect.driver.holdProcess?.(connection, true);
    await active.giveBack(layers, isSuspect);
    if (this.options.ownConnection) connection.uuid = undefined;
  }

  private forget(kept: number): void {
    for (const virtual of this.open) {
      virtual.cutOff();
      this.instance.transactions.end(virtual.connection, false);
      this.loans.recall(virtual);
    }
    for (const layer of this.layers.slice(kept).reverse()) runRollbackHandlers(layer.rollbackHandlers);
    this.layers = this.layers.map((layer, index) => (index < kept ? layer : newLayer()));
    if (this.changedSchema) this.instance.catalogues.invalidate();
    this.changedSchema &&= kept > 0;
  }

  /** Whether they did in time. A `withRollback` within this transaction is not waited for. */
  private appTransactionsEnd(deadline: Deadline): Promise<boolean> {
    return deadline.until(() => [...this.open].every(({ onCutOff }) => onCutOff));
  }

  /** Waits for the running statement, but not for ever. */
  private async holding(deadline: Deadline, work: () => Promise<void> | void): Promise<void> {
    // Waiting for an open transaction may have used up the deadline.
    if (!(await this.queue.acquireBy(deadline.passed ? new Deadline(100) : deadline)))
      throw stillRunningError(deadline);
    try {
      await work();
    } finally {
      this.queue.release();
    }
  }

  /** Lets a chain of queries that nobody awaited run out, so that its end does not fall outside the transaction. */
  async drain(): Promise<void> {
    const deadline = new Deadline(this.options.timeout);
    for (let seen; (seen !== this.lastActive || this.queue.busy) && !deadline.passed;) {
      seen = this.lastActive;
      await sleep(2);
    }
  }

  async seal(): Promise<void> {
    const deadline = new Deadline(this.options.timeout);
    if (!(await this.appTransactionsEnd(deadline))) throw openTransactionError(deadline);
    await this.holding(deadline, () => {
      if (this.lost) throw this.lost;
      this.active?.queries.close();
      this.layers.push(newLayer());
    });
  }

  async undo(kept: number, waitForApp = true): Promise<TidyError | void> {
    const deadline = new Deadline(this.options.timeout);
    const haveEnded = !waitForApp || this.open.size === 0 || (await this.appTransactionsEnd(deadline));
    await this.holding(deadline, () => this.rollBackLayers(kept));
    const problem =
      this.lost ??
      (haveEnded
        ? this.problem
        : openTransactionError(deadline, 'It was rolled back with the rest of the test.'));
    this.lost = this.problem = undefined;
    return problem;
  }

  private async rollBackLayers(kept: number): Promise<void> {
    const { active, restarter } = this;
    const layers = this.layers.slice(kept);
    const undo = async (held: HeldConnection): Promise<void> => {
      await held.rollBack(layers, kept === 0, restarter);
      this.forget(kept);
      const problem = await held.tidyUp(layers, kept === 0, restarter);
      this.problem ??= problem;
    };
    if (!active) this.forget(kept);
    else
      await this.on(active, undo).catch((error: unknown) => {
        this.problem ??= failedBecause(
          error,
          'CLEAN_FAILED',
          'The test was rolled back, but may have left something.',
        );
      });
    if (kept === 0) await this.forgetAll();
    this.layers.length = kept + 1;
  }

  rollBackWhenFree(): void {
    if (this.active) void this.queue.run(() => this.rollBackLayers(0));
  }

  /** After the last {@link undo}. */
  detach(): void {
    if (!this.hasEnded) this.detachFromPipeline();
    this.hasEnded = true;
  }

  /** For `db.close()`, which must go on whatever happens here. */
  async abandon(): Promise<void> {
    await this.undo(0, false).catch((error: unknown) => {
      debug('could not roll back before closing: %s', messageOf(error));
      return this.forgetAll(true);
    });
    this.detach();
  }
}
