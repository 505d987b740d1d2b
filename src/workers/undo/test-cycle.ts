import { errorField, TidyError, warn } from '../../errors';
import type { OpenTransaction } from '../../instance/open-transactions';
import type { AppInstances } from './app-instances';
import { forgetPending, isBlocked, type Undoer } from './undoer';

/** What happens before and after a test, or a group of concurrent ones. */
export class TestCycle {
  /** Those that were open before the test. */
  private olderTransactions: OpenTransaction[] = [];
  /** One of them has written, so nothing can be undone. */
  private isHeldUp = false;

  constructor(
    private readonly undoer: Undoer,
    private readonly instances: AppInstances,
  ) {}

  async begin(file: string | undefined): Promise<void> {
    const open = this.instances.openTransactions();
    this.isHeldUp &&= open.some((transaction) => this.olderTransactions.includes(transaction));
    this.olderTransactions = open;
    if (this.isHeldUp) return;
    await this.undoer.keepWrites().catch((error: unknown) => {
      if (!isBlocked(error) || this.instances.openTransactions().length === 0) throw error;
      this.isHeldUp = true;
      warn(
        'OPEN_TRANSACTION',
        `In ${file}, a transaction that began outside a test is still open. Tests are not undone until it ends.`,
      );
    });
  }

  async end(): Promise<void> {
    if (this.isHeldUp) return;
    try {
      await this.undoer.clean();
    } catch (error) {
      // As after `sync({ force: true })`. The check after the file says what is left.
      if (errorField(error, 'code') === 'CANNOT_UNDO') return forgetPending(this.undoer);
      // So that only the guilty test fails.
      if (!isBlocked(error) || !(await this.instances.rollBackTransactions(this.olderTransactions)))
        throw error;
      await this.undoer.clean();
      throw new TidyError(
        'OPEN_TRANSACTION',
        'The test left a transaction open, which has now been rolled back. Commit or roll back every transaction that a test starts, and await it.',
      );
    }
  }
}
