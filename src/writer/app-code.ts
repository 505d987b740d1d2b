import { AsyncLocalStorage } from 'node:async_hooks';
import type { Sequelize, Transaction } from 'sequelize';
import { errorField } from '../errors';
import type { InstanceState } from '../instance/state';
import { ambientTransaction, runWithAmbientTransaction } from '../sequelize/transactions';
import type { Session } from '../session/session';
import { isControl, parseStatements } from '../sql/statements';
import { Deadline } from '../support/clock';
import { Mutex } from '../support/mutex';
import { sharedByCopies } from '../support/shared-by-copies';
import { type Diverter, divertQueries, type QueryOptions, type TransactionWork } from './divert-queries';
import { InnerTransactions, isWithin } from './inner-transactions';

/** Runs before a query of the app's, so that it finds the rows that are still waiting for their insert. */
type CatchUp = () => Promise<void>;

/** One run of a hook, a validator or a callback. */
interface Run {
  code: AppCode;
  outer: Run | undefined;
  /** For the writes and queries that it starts, whose savepoints must nest. */
  lock: Mutex;
  /** For its own transactions. */
  turn: Mutex;
  catchUp: CatchUp | undefined;
  isOver: boolean;
}

/** How long one of a hook's transactions waits for another, which may in turn be waiting for it. */
const LONGEST_TURN = 500;

const runs = sharedByCopies('running app code', () => new AsyncLocalStorage<Run>());

/** The innermost one for this instance whose write has not ended. */
export function enclosingRun(db: Sequelize): Run | undefined {
  let run = runs.getStore();
  while (run && (run.code.db !== db || run.code.hasEnded)) run = run.outer;
  return run;
}

/** Runs the app's code within a write, so that its queries are part of that write whether it passes the transaction on or not. */
export class AppCode implements Diverter {
  readonly db: Sequelize;
  hasEnded = false;
  private stopDiverting: (() => void) | undefined;
  private readonly running = new Set<Run>();
  private readonly pending = new Set<Promise<unknown>>();
  private readonly inner = new InnerTransactions();
  private readonly waiting: (() => void)[] = [];

  constructor(
    private readonly instance: InstanceState,
    private readonly session: Session,
    /** The write's. */
    readonly enclosing: Transaction,
  ) {
    this.db = instance.db;
  }

  private newRun(catchUp: CatchUp | undefined, lock = new Mutex()): Run {
    return { code: this, outer: runs.getStore(), lock, turn: new Mutex(), catchUp, isOver: false };
  }

  private async within<T>(run: Run, work: () => T): Promise<Awaited<T>> {
    try {
      return await runs.run(run, work);
    } finally {
      run.isOver = true;
    }
  }

  async run<T>(work: () => Promise<T>, catchUp?: CatchUp): Promise<T> {
    const { db } = this;
    this.stopDiverting ??= divertQueries(this.instance, () => enclosingRun(db)?.code);
    const run = this.newRun(catchUp);
    this.running.add(run);
    this.wake();
    try {
      return await this.within(run, async () => {
        const result = await runWithAmbientTransaction(db, this.enclosing, work);
        if (this.running.size === 1) await this.inner.ended();
        return result;
      });
    } finally {
      this.running.delete(run);
      // Queries that it did not await must not come between the writer's statements.
      if (this.running.size === 0 && this.pending.size > 0) await Promise.allSettled(this.pending);
    }
  }

  /**
   * Code that has outlived its hook waits until another runs, which may be awaiting it. Once the write has ended there
   * is none, and it goes by itself.
   */
  private async inRun<T>(join: (host: Run) => Promise<T>, alone: () => Promise<T>): Promise<T> {
    let host = enclosingRun(this.db);
    while (host?.isOver !== false) {
      if (this.hasEnded) return runs.exit(alone);
      if (!host) await new Promise<void>((resolve) => this.waiting.push(resolve));
      [host] = this.running;
    }
    return join(host);
  }

  query(
    sql: unknown,
    options: QueryOptions,
    send: (options: QueryOptions) => Promise<unknown>,
  ): Promise<unknown> {
    const { session, enclosing } = this;
    const { transactions, syntax } = session.dialect;
    const ambient = ambientTransaction(this.db);
    const named = options?.transaction === undefined ? ambient : options.transaction;
    if (named === null || (named && !isWithin(named, enclosing))) return send(options);
    const transaction = named ?? enclosing;
    const statements = parseStatements(String(errorField(sql, 'query') ?? sql), syntax);
    // Under CLS, a model names our transaction for code that names none.
    const namesNone = transaction === enclosing && (!named || named === ambient);
    const alone = (): Promise<unknown> => send(namesNone ? { ...options, transaction: null } : options);
    if (namesNone && statements.some((statement) => transactions.implicitEffect(statement) === 'commits'))
      return alone();

    const joined = (): Promise<unknown> =>
      this.within(this.newRun(undefined), () => send({ ...options, transaction }));
    const join = ({ lock, catchUp }: Run): Promise<unknown> => {
      const result = lock.run(async () => {
        await catchUp?.();
        if (statements.some(isControl)) return joined();
        if (statements.some(({ kind }) => kind !== 'read')) this.inner.noteWrite(transaction);
        // Such code may catch a failed query and go on, as it can outside a transaction.
        return namesNone ? transactions.probe(session, joined) : joined();
      });
      this.pending.add(result);
      return result.finally(() => this.pending.delete(result));
    };
    return this.inRun(join, alone).catch((error: Error) =>
      namesNone && transactions.underTest.needsNoTransaction(errorField(error, 'parent'))
        ? alone()
        : Promise.reject(error),
    );
  }

  /** On a connection of its own it would not see the rows, or would wait for their locks. It becomes a savepoint. */
  transaction(
    options: QueryOptions,
    work: TransactionWork,
    begin: (options: QueryOptions, work: TransactionWork) => Promise<unknown>,
  ): Promise<unknown> {
    if (options?.transaction) return begin(options, work);
    const join = async ({ turn, lock, catchUp }: Run): Promise<unknown> => {
      const settle = this.inner.expect();
      let hasTurn = await turn.acquireBy(new Deadline(LONGEST_TURN));
      const leave = (): void => {
        if (hasTurn) turn.release();
        hasTurn = false;
        settle();
      };
      const follow = (transaction: Transaction): Transaction => (
        this.inner.follow(transaction, leave),
        transaction
      );
      const savepoint = { ...options, transaction: this.enclosing };
      const begun = work
        ? begin(savepoint, (transaction) =>
            this.within(this.newRun(catchUp, lock), () => work(follow(transaction))),
          )
        : begin(savepoint, undefined).then((transaction) => follow(transaction as Transaction));
      return begun.catch((error: Error) => (leave(), Promise.reject(error)));
    };
    return this.inRun(join, () => begin(options, work));
  }

  private wake(): void {
    for (const resolve of this.waiting.splice(0)) resolve();
  }

  /** After the commit or the rollback. */
  end(): void {
    this.hasEnded = true;
    this.wake();
    this.stopDiverting?.();
  }
}
