import type { Sequelize, Transaction } from 'sequelize';
import { type Connection, internals, transactionInternals } from './internals';

/** A Sequelize transaction for app code to pass around, on a connection where we begin and end it ourselves. */
export function transactionOn(db: Sequelize, connection: Connection): Transaction {
  const transaction = new (internals(db).Sequelize.Transaction)(db, {});
  transactionInternals(transaction).connection = connection;
  return transaction;
}

export const isFinished = (transaction: Transaction): boolean =>
  transactionInternals(transaction).finished !== undefined;

export const isCommitted = (transaction: Transaction): boolean =>
  transactionInternals(transaction).finished === 'commit';

/** Closes a transaction from {@link transactionOn}, and runs its `afterCommit` hooks if it was committed. */
export async function finishTransaction(transaction: Transaction, committed: boolean): Promise<void> {
  const state = transactionInternals(transaction);
  state.finished = committed ? 'commit' : 'rollback';
  for (const hook of committed ? state._afterCommitHooks : []) await hook.call(transaction, transaction);
}

/** The transaction that `Sequelize.useCLS` holds for the running code. */
export function ambientTransaction(db: Sequelize): Transaction | undefined {
  const transaction = internals(db).Sequelize._cls?.get('transaction');
  return transaction && transactionInternals(transaction).sequelize === db ? transaction : undefined;
}

export function runWithAmbientTransaction<T>(db: Sequelize, transaction: Transaction, work: () => T): T {
  const { Sequelize } = internals(db);
  return Sequelize._clsRun(() => {
    Sequelize._cls?.set('transaction', transaction);
    return work();
  });
}
