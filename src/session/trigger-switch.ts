import type { Restore } from '../contracts/sql-runner';
import type { Table } from '../schema/table';
import type { Session } from './session';
import { restoring } from './transact';

/** Turns the app's triggers off for a part of one transaction. Make it before that begins. */
export class TriggerSwitch {
  private readonly isOwnTransaction: boolean;
  private afterEnd: Restore | undefined;

  constructor(private readonly session: Session) {
    this.isOwnTransaction = !session.inTransaction && !session.isVirtual;
  }

  /** Runs the whole transaction, and then turns on what could not be turned on within it. */
  around<T>(transaction: () => Promise<T>): Promise<T> {
    return restoring(async () => this.afterEnd?.(), transaction);
  }

  /** Runs `work` in the transaction, before any other write. */
  async without<T>(tables: Table[], work: () => Promise<T>): Promise<T> {
    if (tables.length === 0) return work();
    const { session } = this;
    const off = await session.dialect.triggers.turnOff(session, tables, this.isOwnTransaction);
    this.afterEnd = off.afterEnd;
    return restoring(off.beforeCommit, work);
  }
}
