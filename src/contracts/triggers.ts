import type { Table } from '../schema/table';
import type { Restore, SqlRunner } from './sql-runner';

/** How triggers come back on: within the transaction, or where DDL commits, once it has ended. */
interface TriggersOff {
  beforeCommit?: Restore;
  afterEnd?: Restore;
}

/** How to write without the app's triggers. Those of the trackers stay on. */
export interface Triggers {
  /** Call before the transaction's first write. With `isOwn` it is no savepoint, and may be begun anew. */
  turnOff(session: SqlRunner, tables: Table[], isOwn: boolean): Promise<TriggersOff>;
}
