import { identifyingColumns, type Catalogue, type Table } from '../../database/catalogue';
import { catalogueOf } from '../../database/catalogue-cache';
import { describeKey } from '../../database/conditions';
import { timeoutError } from '../../database/connect';
import { quickRemoval, removeCarefully, type Doomed } from '../../database/removal';
import type { Session } from '../../database/session';
import { patiently, transact } from '../../database/transact';
import { asTidyError } from '../../errors';
import type { Deadline } from '../../support/clock';
import { groupBy } from '../../support/collections';
import { debug } from '../../support/debug';
import { keyOf, shapeOf, type CreatedRow } from './records';

interface Sorting {
  doomed: Doomed[];
  /** Tables whose key has changed since their rows were recorded. */
  reshaped: Table[];
  /** Rows were passed over because their table is gone or has changed. */
  incomplete: boolean;
}

/** `rows` come newest first, and so do the tables. */
function sort(rows: CreatedRow[], catalogue: Catalogue): Sorting {
  const sorting: Sorting = { doomed: [], reshaped: [], incomplete: false };
  for (const [shelf, shelved] of groupBy(rows, (row) => row.shelf)) {
    const table = shelf.locate(catalogue);
    if (table && shapeOf(table) === shapeOf(shelf.table)) {
      const same = sorting.doomed.find((other) => other.table === table);
      if (same) same.keys = same.keys.concat(shelved.map(keyOf));
      else
        sorting.doomed.push({
          table,
          columns: identifyingColumns(table),
          keys: shelved.map(keyOf),
          keyless: table.key.length === 0,
        });
    } else {
      if (table) sorting.reshaped.push(table);
      sorting.incomplete = true;
    }
  }
  return sorting;
}

/** Deletes the rows, all or none. Returns the tables in which they could no longer be found by key. */
export async function removeRows(session: Session, rows: CreatedRow[], deadline: Deadline): Promise<Table[]> {
  const { dialect, db } = session;
  let at = [...new Set(rows.map((row) => row.shelf.table))];

  const quickly = async (): Promise<Sorting | undefined> => {
    if (session.inTransaction || session.isVirtual) return undefined;
    try {
      const catalogue = await catalogueOf(db).get(session);
      const sorting = sort(rows, catalogue);
      const steps = sorting.incomplete ? undefined : quickRemoval(dialect, sorting.doomed);
      if (steps)
        await dialect.runSteps(session, steps, {
          catalogue,
          tables: sorting.doomed.map(({ table }) => table),
          deadline,
        });
      return steps && sorting;
    } catch (error) {
      if (dialect.classify(error) === 'lock') throw error;
      return undefined;
    }
  };
  const carefully = (): Promise<Sorting> =>
    patiently(session, deadline, () =>
      transact(session, async () => {
        const sorting = sort(rows, await catalogueOf(db).fresh(session));
        await removeCarefully(session, sorting.doomed, (tables) => (at = tables));
        return sorting;
      }),
    );

  try {
    const { doomed, reshaped } = (await quickly()) ?? (await carefully());
    if (debug.enabled) {
      for (const { table, columns, keys } of doomed)
        for (const key of keys) debug('removed %s %s', table.label, describeKey(dialect, columns, key));
    }
    return reshaped;
  } catch (error) {
    const tables = at.map(({ label }) => `"${label}"`).join(', ');
    if (dialect.classify(error) === 'lock') throw timeoutError(db, deadline, `a lock on ${tables}`, error);
    const advice = 'Nothing was removed; clean() can be called again once the cause is gone.';
    throw asTidyError(error, 'CLEAN_FAILED', `Could not remove the test's rows from ${tables}`, advice);
  }
}
