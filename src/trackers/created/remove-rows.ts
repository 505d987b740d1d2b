import type { Dialect } from '../../contracts/dialect';
import type { InstanceState } from '../../instance/state';
import { timeoutError } from '../../instance/timeout-errors';
import type { Catalogue } from '../../schema/catalogue';
import { identifyingColumns, type Table } from '../../schema/table';
import { describeKey, type TableRows } from '../../session/key-conditions';
import type { Session } from '../../session/session';
import { transact, withLockTimeout } from '../../session/transact';
import type { Deadline } from '../../support/clock';
import { groupBy, unique } from '../../support/collections';
import { debug } from '../../support/debug';
import { listTables } from '../../support/list-names';
import { planQuickDelete } from '../../tables/delete-plan';
import { countMatches, deleteWithChecks } from '../../tables/delete-with-checks';
import { cleanFailed } from '../../tables/rights';
import { type CreatedRow, keyOf, shapeOf } from './records';
import { type Finding, REKEYED, REPLACED, rowsStay } from './reports';

interface RowsByTable {
  toDelete: TableRows[];
  /** Rows of a table that may have been emptied and filled again, so that their keys prove nothing. */
  doubtful: TableRows[];
  /** Tables whose key has changed since their rows were recorded. */
  rekeyed: Table[];
  /** Rows were passed over, for one of these reasons or because their table is gone. */
  incomplete: boolean;
}

/** `rows` come newest first, and so do the tables. */
function groupByTable(rows: CreatedRow[], catalogue: Catalogue, dialect: Dialect): RowsByTable {
  const grouped: RowsByTable = { toDelete: [], doubtful: [], rekeyed: [], incomplete: false };
  for (const [tableRecords, tableRows] of groupBy(rows, (row) => row.tableRecords)) {
    const table = tableRecords.locate(catalogue);
    if (!table || shapeOf(table) !== shapeOf(tableRecords.table)) {
      if (table) grouped.rekeyed.push(table);
      grouped.incomplete = true;
      continue;
    }
    const isDoubtful = tableRecords.mayBeReplacedBy(table, dialect);
    const list = isDoubtful ? grouped.doubtful : grouped.toDelete;
    const same = list.find((other) => other.table === table);
    if (same) same.keys = same.keys.concat(tableRows.map(keyOf));
    else list.push({ table, keys: tableRows.map(keyOf) });
    grouped.incomplete ||= isDoubtful;
  }
  return grouped;
}

export interface Removal {
  catalogue: Catalogue;
  /** The tables that rows were deleted from. */
  tables: Table[];
  /** Rows that had to be left. */
  findings: Finding[];
}

/** Deletes the rows, all or none. */
export async function removeRows(
  instance: InstanceState,
  session: Session,
  rows: CreatedRow[],
  deadline: Deadline,
): Promise<Removal> {
  const { dialect, catalogues } = instance;
  let at = unique(rows.map((row) => row.tableRecords.table));

  const removed = (catalogue: Catalogue, { toDelete }: RowsByTable, findings: Finding[]): Removal => {
    for (const { table, keys } of debug.enabled ? toDelete : [])
      for (const key of keys)
        debug('removed %s %s', table.label, describeKey(dialect, identifyingColumns(table), key));
    return { catalogue, tables: toDelete.map(({ table }) => table), findings };
  };

  const quickly = async (): Promise<Removal | 'needs checks'> => {
    if (session.inTransaction || session.isVirtual) return 'needs checks';
    const catalogue = await catalogues.get(session);
    const grouped = groupByTable(rows, catalogue, dialect);
    const steps = grouped.incomplete ? undefined : planQuickDelete(dialect, grouped.toDelete);
    const tables = grouped.toDelete.map(({ table }) => table);
    const outcome =
      steps && (await dialect.deleting.deleteQuickly(session, steps, { catalogue, tables, deadline }));
    return outcome === 'done' ? removed(catalogue, grouped, []) : 'needs checks';
  };

  const withChecks = async (): Promise<Removal> => {
    const catalogue = await catalogues.fresh(session);
    const grouped = groupByTable(rows, catalogue, dialect);
    const findings = grouped.rekeyed.map(({ label }) => rowsStay(label, REKEYED));
    await deleteWithChecks(session, grouped.toDelete, (tables) => (at = tables));
    for (const doubtful of grouped.doubtful)
      if ((await countMatches(session, doubtful)) > 0)
        findings.push(rowsStay(doubtful.table.label, REPLACED));
    return removed(catalogue, grouped, findings);
  };

  try {
    const outcome = await quickly();
    return outcome === 'needs checks'
      ? await withLockTimeout(session, deadline, () => transact(session, withChecks))
      : outcome;
  } catch (error) {
    if (dialect.classifyError(error) === 'lock')
      throw timeoutError(instance, deadline, `a lock on ${listTables(at)}`, error);
    throw cleanFailed(
      dialect,
      error,
      `That kept the test's rows in ${listTables(at)}. Nothing was removed; clean() can be called again once the cause is gone.`,
    );
  }
}
