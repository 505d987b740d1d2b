import { randomUUID } from 'node:crypto';
import type { Transaction } from 'sequelize';
import { asTidyError, TidyError, withAdvice } from '../errors';
import { withAppSession } from '../instance/open-session';
import type { InstanceState, StatePart } from '../instance/state';
import type { Table } from '../schema/table';
import { transactionInternals } from '../sequelize/internals';
import { ambientTransaction, finishTransaction, transactionOn } from '../sequelize/transactions';
import type { Session } from '../session/session';
import { transact } from '../session/transact';
import { TriggerSwitch } from '../session/trigger-switch';
import { getOrCreate } from '../support/collections';
import { listTables } from '../support/list-names';
import { Mutex } from '../support/mutex';
import { announceWrite } from '../support/writer-events';
import { AppCode, enclosingRun } from './app-code';
import { explainMissingTable } from './missing-tables';

/** One all-or-nothing write. */
export interface WriteTransaction {
  instance: InstanceState;
  session: Session;
  /** For the app's hooks, so that what they write goes with the rest. */
  transaction: Transaction;
  /** Its queries join the write. `catchUp` runs before each of them. */
  runAppCode<T>(work: () => Promise<T>, catchUp?: () => Promise<void>): Promise<T>;
  triggers: TriggerSwitch;
  /** Call first. Where a table has no transactions, a dry run is refused, and a failure says what stays. */
  willWrite(tables: Table[]): void;
  /** Takes back all that `work` has written if it throws. */
  tentatively(work: () => Promise<void>): Promise<void>;
  /** Moves these tables' counters past their ids, and to at least `floor`. Counters are not rolled back, so this comes last. */
  advanceCounters(tables: Table[], floor: number | undefined): Promise<void>;
}

/** For each transaction, or for the whole instance. */
const WRITE_LOCKS: StatePart<WeakMap<object, Mutex>> = { name: 'write locks', create: () => new WeakMap() };

/** Savepoints on one connection must nest, and SQLite has one writer. Undefined where writes can go side by side. */
function lockFor(instance: InstanceState, given: Transaction | undefined): Mutex | undefined {
  const { db, dialect } = instance;
  const inherited = enclosingRun(db);
  if (inherited && given === inherited.code.enclosing) return inherited.lock;
  if (!given && dialect.transactions.concurrency(db) === 'many writers') return undefined;
  return getOrCreate(instance.part(WRITE_LOCKS), given ?? db, () => new Mutex());
}

const dryRunError = (lasting: Table[]): TidyError =>
  new TidyError(
    'CANNOT_UNDO',
    `A dry run could not take back its writes to ${listTables(lasting)}, since ${lasting[0]?.engineWithoutRollback} has no transactions. Nothing was written.`,
  );

function failedWrite(error: unknown, lasting: Table[]): TidyError {
  if (lasting.length === 0)
    return asTidyError(error, 'DATABASE_ERROR', 'Could not write the rows, and wrote none');
  return withAdvice(
    asTidyError(error, 'DATABASE_ERROR', 'Could not write the rows'),
    `What was written to ${listTables(lasting)} before that stays, since ${lasting[0]?.engineWithoutRollback} has no transactions.`,
  );
}

/** Runs `work` in a transaction of its own, or in a savepoint of the caller's. */
export async function atomically<T>(
  instance: InstanceState,
  options: { transaction?: Transaction | undefined; dryRun?: boolean | undefined },
  work: (writing: WriteTransaction) => Promise<T>,
): Promise<T> {
  const { db, dialect } = instance;
  const given = options.transaction ?? ambientTransaction(db) ?? enclosingRun(db)?.code.enclosing;
  // The app's `afterCommit` hooks may write, so they run once the connection and the lock are free.
  let finish: (() => Promise<void>) | undefined;

  const run = (): Promise<T> =>
    withAppSession(
      instance,
      { transaction: given, uuid: given ? undefined : randomUUID(), retries: true },
      async (session) => {
        const transaction = given ?? transactionOn(db, session.connection);
        const afterwards: (() => Promise<void>)[] = [];
        const lasting = new Set<Table>();
        const appCode = new AppCode(instance, session, transaction);
        const announce = (sql: string): void =>
          announceWrite(db, () => ({ connection: session.connection, transaction, sql }));
        const writing: WriteTransaction = {
          instance,
          session,
          transaction,
          triggers: new TriggerSwitch(session),
          runAppCode: (code, catchUp) => appCode.run(code, catchUp),
          willWrite(tables) {
            for (const table of tables) if (table.engineWithoutRollback) lasting.add(table);
            if (options.dryRun && lasting.size > 0) throw dryRunError([...lasting]);
          },
          async tentatively(attempt) {
            const { _afterCommitHooks: hooks } = transactionInternals(transaction);
            const { length } = hooks;
            announce('SAVEPOINT attempt');
            await transact(session, attempt).catch((error: unknown) => {
              announce('ROLLBACK TO attempt');
              hooks.length = length;
              throw error;
            });
          },
          async advanceCounters(tables, floor) {
            const afterCommit = !options.dryRun && (await dialect.counters.advance(session, tables, floor));
            if (!afterCommit) return;
            if (given || session.isVirtual) {
              throw new TidyError(
                'IMPLICIT_COMMIT',
                'On MySQL, resetSequencesTo would commit the transaction around the load. Use it in a load that has its own.',
              );
            }
            afterwards.push(afterCommit);
          },
        };

        let committed = false;
        announce(given ? 'SAVEPOINT writer' : 'BEGIN');
        try {
          const explained = (): Promise<T> =>
            work(writing).catch(async (error: unknown) => {
              throw await explainMissingTable(session, error);
            });
          const result = await writing.triggers.around(async () => {
            const outcome = await transact(session, explained, options.dryRun ? 'discard' : 'commit');
            committed = !options.dryRun;
            return outcome;
          });
          for (const step of afterwards) await step();
          return result;
        } catch (error) {
          throw committed
            ? asTidyError(
                error,
                'DATABASE_ERROR',
                'The rows are in, but their counters or triggers could not be set',
              )
            : failedWrite(error, options.dryRun ? [] : [...lasting]);
        } finally {
          appCode.end();
          if (!given) announce(committed ? 'COMMIT' : 'ROLLBACK');
          else if (!committed) announce('ROLLBACK TO writer');
          if (!given) finish = () => finishTransaction(transaction, committed);
        }
      },
    );

  const lock = lockFor(instance, given);
  try {
    return await (lock ? lock.run(run) : run());
  } finally {
    await finish?.();
  }
}
