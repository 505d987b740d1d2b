import type { Transaction } from 'sequelize';
import { TidyError, warn } from '../errors';
import { transactionInternals } from '../sequelize/internals';
import { Deadline, DEFAULT_TIMEOUT } from '../support/clock';

/** Whether it is `outer`, or a savepoint at any depth inside that. */
export function isWithin(transaction: Transaction | undefined, outer: Transaction): boolean {
  return (
    transaction !== undefined &&
    (transaction === outer || isWithin(transactionInternals(transaction).parent, outer))
  );
}

/** The transactions that hooks have begun within a write. They are savepoints on its one connection. */
export class InnerTransactions {
  /** For each that is open, whether anything else has written since it began. */
  private readonly open = new Map<Transaction, boolean>();
  private begun = 0;

  /** From the moment at which one is asked for, until the result is called. */
  expect(): () => void {
    let isOver = false;
    this.begun++;
    return () => {
      if (!isOver) this.begun--;
      isOver = true;
    };
  }

  follow(transaction: Transaction, onEnd: () => void): void {
    this.open.set(transaction, false);
    for (const method of ['commit', 'rollback'] as const) {
      const end = transaction[method].bind(transaction);
      transaction[method] = () =>
        end().finally(() => {
          if (method === 'rollback' && this.open.get(transaction))
            warn(
              'DIFFERS_FROM_PRODUCTION',
              "A hook has rolled back a transaction of its own. Within a load or a factory's save that is a savepoint, so what was written beside it meanwhile is gone too.",
            );
          this.open.delete(transaction);
          onEnd();
        });
    }
  }

  noteWrite(writer: Transaction): void {
    for (const transaction of this.open.keys())
      if (!isWithin(writer, transaction)) this.open.set(transaction, true);
  }

  /** The write must not go on, or commit, inside one of them. A promise only if any is open. */
  ended(): Promise<void> | undefined {
    if (this.begun === 0) return undefined;
    return new Deadline(DEFAULT_TIMEOUT)
      .until(() => this.begun === 0)
      .then((haveEnded) => {
        if (haveEnded) return;
        throw new TidyError(
          'OPEN_TRANSACTION',
          `A transaction that a hook began was still open ${DEFAULT_TIMEOUT} ms after the hook had ended, so no row was written. Await it in the hook, or begin it in options.transaction.afterCommit.`,
        );
      });
  }
}
