import type { Key } from '../../databases/shared/capture';
import type { Call } from '../../instance/pipeline';
import { identifyingColumns, type Table } from '../../schema/table';
import { chosen } from '../../session/key-conditions';
import { selectExact } from '../../session/select-exact';
import { type CreatedRow, keyOf, type Records } from './records';

/** Those of the recorded rows that the call's connection does not find in the table, and should. */
export async function missingRows(
  { session, transactions, catalogues }: Pick<Call, 'session' | 'transactions' | 'catalogues'>,
  records: Records,
  table: Table,
  all: CreatedRow[],
): Promise<CreatedRow[]> {
  const { dialect } = session;
  // This connection cannot see what another has not committed.
  const rows = all.filter(
    ({ transaction }) =>
      !transaction ||
      transaction.connection === session.connection ||
      transactions.open.get(transaction.connection) !== transaction,
  );
  if (rows.length === 0) return [];
  const columns = identifyingColumns(table);
  const sought = chosen(dialect, { table, keys: rows.map(keyOf) });
  const latest = session.inTransaction ? dialect.reading.latestRows?.(sought) : undefined;
  const read = async (): Promise<Key[]> => {
    const portions: Key[][] = [];
    for (const source of latest ?? [`${table.from} WHERE ${sought.condition}`])
      portions.push(await selectExact(session, columns, source));
    return portions.flat();
  };
  try {
    const present = new Set(
      records.find(
        table,
        await (catalogues.roleMayDiffer ? dialect.transactions.probe(session, read) : read()),
      ),
    );
    return rows.filter((row) => !present.has(row));
  } catch (error) {
    // The role of this statement need not be able to read what another has created.
    if (dialect.classifyError(error) !== 'privilege') throw error;
    return [];
  }
}
