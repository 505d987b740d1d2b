import { AsyncLocalStorage } from 'node:async_hooks';
import type { Sequelize, Transaction } from 'sequelize';
import type { InstanceState, StatePart } from '../instance/state';
import { patch } from '../sequelize/patch';
import { ambientTransaction, runWithAmbientTransaction } from '../sequelize/transactions';
import type { Session } from '../session/session';
import { Mutex } from '../support/mutex';
import { sharedByCopies } from '../support/shared-by-copies';

/** Runs before a query of the app's, so that it finds the rows that are still waiting for their insert. */
type CatchUp = () => Promise<void>;

/** One run of a hook, a validator or a callback. */
interface Run {
  code: AppCode;
  outer: Run | undefined;
  /** For the writes and queries that it starts, whose savepoints must nest. */
  lock: Mutex;
  catchUp: CatchUp | undefined;
  isOver: boolean;
}

type Options = { transaction?: Transaction | null | undefined } | undefined;

const runs = sharedByCopies('running app code', () => new AsyncLocalStorage<Run>());

/** The innermost one for this instance whose write has not ended. */
export function enclosingRun(db: Sequelize): Run | undefined {
  let run = runs.getStore();
  while (run && (run.code.db !== db || run.code.hasEnded)) run = run.outer;
  return run;
}

const SAVEPOINT_STATEMENT = /^\s*(SAVEPOINT|ROLLBACK|RELEASE)\b/i;

function sendQuery(
  db: Sequelize,
  sql: unknown,
  options: Options,
  send: (options: Options) => Promise<unknown>,
): Promise<unknown> {
  const run = enclosingRun(db);
  const ambient = ambientTransaction(db);
  const named = options?.transaction === undefined ? ambient : options.transaction;
  if (!run || (named && named !== run.code.transaction)) return send(options);
  // Code that names no transaction may catch a failed query and go on. Under CLS, a model names ours for it.
  const mayBeCaught = (!named || named === ambient) && !SAVEPOINT_STATEMENT.test(String(sql));
  return run.code.join(run, mayBeCaught, (transaction) => send({ ...options, transaction }));
}

function divertQueries(db: Sequelize): () => void {
  type Method = (...parameters: unknown[]) => Promise<unknown>;
  const methods = db as unknown as Record<'query' | 'transaction', Method>;
  const [query, transaction] = [methods.query.bind(db), methods.transaction.bind(db)];
  const restores = [
    patch(methods, 'query', (sql, options) =>
      sendQuery(db, sql, options as Options, (sent) => query(sql, sent)),
    ),
    // On a connection of its own it would not see the rows, or would wait for their locks. It becomes a savepoint.
    patch(methods, 'transaction', (...parameters) => {
      const run = enclosingRun(db);
      const [options, work] = typeof parameters[0] === 'function' ? [{}, parameters[0]] : parameters;
      if (!run || (options as Options)?.transaction) return transaction(...parameters);
      return run.code.join(run, false, (joined) =>
        transaction({ ...(options as Options), transaction: joined }, work),
      );
    }),
  ];
  return () => restores.forEach((restore) => restore());
}

const DIVERSION: StatePart<{ users: number; stop?: () => void }> = {
  name: 'diverted queries',
  create: () => ({ users: 0 }),
};

/** Runs the app's code within a write, so that its queries are part of that write whether it passes the transaction on or not. */
export class AppCode {
  readonly db: Sequelize;
  hasEnded = false;
  private isDiverting = false;
  private readonly running = new Set<Run>();
  private readonly pending = new Set<Promise<unknown>>();
  private waiting: (() => void)[] = [];

  constructor(
    private readonly instance: InstanceState,
    private readonly session: Session,
    readonly transaction: Transaction,
  ) {
    this.db = instance.db;
  }

  private enter<T>(work: () => Promise<T>, catchUp?: CatchUp): [Run, Promise<T>] {
    const run = { code: this, outer: runs.getStore(), lock: new Mutex(), catchUp, isOver: false };
    return [run, runs.run(run, async () => work())];
  }

  async run<T>(work: () => Promise<T>, catchUp?: CatchUp): Promise<T> {
    const diversion = this.instance.part(DIVERSION);
    if (!this.isDiverting && diversion.users++ === 0) diversion.stop = divertQueries(this.db);
    this.isDiverting = true;
    const [run, result] = this.enter(
      () => runWithAmbientTransaction(this.db, this.transaction, work),
      catchUp,
    );
    this.running.add(run);
    this.wake();
    try {
      return await result;
    } finally {
      run.isOver = true;
      this.running.delete(run);
      // Those that it did not await must not come between the writer's statements.
      if (this.running.size === 0 && this.pending.size > 0) await Promise.allSettled(this.pending);
    }
  }

  /**
   * Sends something in the write's transaction. If the code that asks has outlived its hook, that waits until another
   * runs, which may be awaiting it, or else goes by itself once the write has ended.
   */
  async join<T>(
    asker: Run,
    mayBeCaught: boolean,
    send: (transaction: Transaction | null) => Promise<T>,
  ): Promise<T> {
    let host: Run | undefined = asker;
    while (host?.isOver !== false) {
      if (this.hasEnded) return runs.exit(() => send(null));
      if (!host) await new Promise<void>((resolve) => this.waiting.push(resolve));
      [host] = this.running;
    }
    const { lock, catchUp } = host;
    const { session, transaction } = this;
    const sendWithin = (): Promise<T> => {
      const [run, result] = this.enter(() => send(transaction));
      return result.finally(() => (run.isOver = true));
    };
    const result = lock.run(async () => {
      await catchUp?.();
      return mayBeCaught ? session.dialect.transactions.probe(session, sendWithin) : sendWithin();
    });
    this.pending.add(result);
    return result.finally(() => this.pending.delete(result));
  }

  private wake(): void {
    for (const resolve of this.waiting.splice(0)) resolve();
  }

  /** After the commit or the rollback. */
  end(): void {
    this.hasEnded = true;
    this.wake();
    const diversion = this.instance.part(DIVERSION);
    if (this.isDiverting && --diversion.users === 0) diversion.stop?.();
  }
}
