import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import type { Sequelize, Transaction } from 'sequelize';
import { dialectOf } from '../../database/dialects';
import { pipelineOf } from '../../database/pipeline';
import { restoring } from '../../database/transact';
import { TidyError } from '../../errors';
import { checkDatabase } from '../../sequelize/arguments';
import { internals, transactionInternals } from '../../sequelize/internals';
import { listenToPool, type PoolListener } from '../../sequelize/pool';
import { finishTransaction, transactionOn } from '../../sequelize/transactions';
import { Deadline, DEFAULT_TIMEOUT, now } from '../../support/clock';
import { getOrCreate } from '../../support/collections';
import { Mutex } from '../../support/mutex';
import { checkArgument, checkOptions, duration, rule } from '../../support/options';
import type { CleanerOptions } from '../cleaner';
import { TestTransaction } from './test-transaction';
import { trackersOf } from './track-in-transaction';

/** For calls that share one connection. */
class Turn {
  holder: TestTransaction | undefined;
  private readonly mutex = new Mutex();

  /** A call may wait behind many others, but not behind one that does nothing. */
  async run<T>(timeout: number, work: () => Promise<T>): Promise<T> {
    const wasBusy = this.mutex.busy;
    const acquired = this.mutex.acquire().then(() => true);
    while (wasBusy && !(await new Deadline(timeout).race(acquired))) {
      if (now() - (this.holder?.lastActive ?? 0) < timeout) continue;
      void acquired.then(() => this.mutex.release());
      throw new TidyError(
        'OPEN_TRANSACTION',
        `Another withRollback has the connection, and has sent no query for ${timeout} ms. Make sure that its work ends, or raise options.timeout.`,
      );
    }
    return work().finally(() => this.mutex.release());
  }
}

interface Scope {
  db: Sequelize;
  transaction: TestTransaction;
  /** For the calls nested in this one, which share its connection. */
  turn: Turn;
}

/** The calls that the running code is inside of, outermost first. */
const scopes = new AsyncLocalStorage<Scope[]>();
const turns = new WeakMap<Sequelize, Turn>();

/** What `work` is handed: it can be passed to queries, but only `withRollback` ends it. */
async function handleFor(db: Sequelize): Promise<Transaction> {
  const handle = transactionOn(
    db,
    await internals(db).connectionManager.getConnection({ uuid: randomUUID() }),
  );
  const refuse = (): Promise<never> =>
    Promise.reject(
      new TidyError(
        'INVALID_ARGUMENT',
        'withRollback ends its transaction itself. For a part that can be undone, start another with db.transaction().',
      ),
    );
  return Object.assign(handle, { commit: refuse, rollback: refuse });
}

async function run<T>(
  db: Sequelize,
  work: (transaction: Transaction) => T | Promise<T>,
  timeout: number,
  turn: Turn | undefined,
): Promise<T> {
  const transaction = new TestTransaction(db, { timeout, ownConnection: true });
  const scope = { db, transaction, turn: new Turn() };
  if (turn) turn.holder = transaction;
  // With one connection, a query from elsewhere lands in this transaction anyway.
  const takesAll = dialectOf(db).hasOneConnection?.(db) ?? false;
  const listener: PoolListener = {
    lend: (acquire, request) =>
      !transaction.hasEnded && (takesAll || scopes.getStore()?.includes(scope))
        ? transaction.lend(acquire, request?.uuid !== undefined)
        : undefined,
    close: () => transaction.abandon(),
  };
  const stopListening = listenToPool(db, listener);
  let handle: Transaction | undefined;
  const rollBack = async (): Promise<void> => {
    try {
      await transaction.drain();
      const complaint = await transaction.undo(0);
      if (complaint) throw complaint;
    } finally {
      // If a query was still running, the rollback follows as soon as that ends.
      transaction.rollBackWhenFree();
      if (handle) pipelineOf(db).transactions.end(transactionInternals(handle).connection, false);
      if (handle) await finishTransaction(handle, false);
      transaction.detach();
      stopListening();
    }
  };
  return restoring(rollBack, () =>
    scopes.run([...(scopes.getStore() ?? []), scope], async () => work((handle = await handleFor(db)))),
  );
}

/**
 * Runs `work`, with every query that it and its callees send through `db`, in a transaction, and rolls that back.
 * Concurrent calls have a transaction each; on SQLite they take turns.
 *
 * @example
 * it('signs up', () => withRollback(db, async () => { await signUp('ann'); }));
 */
export async function withRollback<T>(
  db: Sequelize,
  work: (transaction: Transaction) => T | Promise<T>,
  options: CleanerOptions = {},
): Promise<T> {
  checkDatabase('withRollback', db);
  checkArgument(
    'withRollback',
    'the second argument',
    work,
    rule('a function', (value) => typeof value === 'function'),
  );
  checkOptions('withRollback', options, { timeout: duration });
  const outer = scopes.getStore()?.findLast((scope) => scope.db === db && !scope.transaction.hasEnded);
  const sharesConnection = dialectOf(db).singleWriter || Boolean(trackersOf.get(db));
  const turn = outer?.turn ?? (sharesConnection ? getOrCreate(turns, db, () => new Turn()) : undefined);
  const { timeout = DEFAULT_TIMEOUT } = options;
  const start = (): Promise<T> => run(db, work, timeout, turn);
  return turn ? turn.run(timeout, start) : start();
}
