import type { Catalogue } from '../schema/catalogue';
import type { Table } from '../schema/table';
import type { Deadline } from '../support/clock';
import type { ChosenRows } from './reading';
import type { SqlRunner } from './sql-runner';

/** Deletes from one table, or from a cycle of tables, provided that some queries find nothing. */
export interface DeleteStep {
  mustFindNothing: string[];
  rows: ChosenRows[];
  cyclic: boolean;
}

/** After `needs checks`, nothing has changed: a guard or constraint objected, or the catalogue is out of date. */
type QuickOutcome = 'done' | 'needs checks';

/** How rows are deleted. */
export interface Deleting {
  /** The statements that delete rows of a table with a key. */
  deleteRows(rows: ChosenRows): string[];
  /** Deletes no more than `count` of the matching rows. */
  deleteCopies(table: Table, condition: string, count: number): string;
  lockRows(session: SqlRunner, rows: ChosenRows): Promise<unknown>;
  /** A count that goes up with each row that this transaction deletes from the table, also by a cascade, and takes no right on it. */
  deletedSoFar?(session: SqlRunner, table: Table): Promise<number | undefined>;
  /** Runs the steps as one transaction, in as few round trips as it can. */
  deleteQuickly(
    session: SqlRunner,
    steps: DeleteStep[],
    context: { catalogue: Catalogue; tables: Table[]; deadline: Deadline },
  ): Promise<QuickOutcome>;
  /** Empties tables, given children first, that no other table's rows point at. */
  emptyTables(session: SqlRunner, groups: Table[][]): Promise<void>;
  /** Where Sequelize's own `DROP` cascades: one that fails if a view or another table depends on these. */
  dropTables?(tables: Table[]): string;
}
