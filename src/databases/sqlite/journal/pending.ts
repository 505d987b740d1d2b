import type { Catalogue } from '../../../schema/catalogue';
import { identifyingColumns } from '../../../schema/table';
import { decodeKey } from '../../../session/key-conditions';
import { readTuple, tupleList } from '../../../session/select-exact';
import type { Session } from '../../../session/session';
import { inRange, type IsIgnored, type JournalRange, type PendingChange } from '../../shared/journal';
import { exactOf } from '../values';
import { EntryLayout, JOURNAL } from './entry-layout';

export async function pendingChanges(
  session: Session,
  catalogue: Catalogue,
  range: JournalRange,
  isIgnored: IsIgnored,
): Promise<PendingChange[]> {
  const changes: [number, PendingChange][] = [];
  for (const name of await session.rows<{ name: string }>(
    `SELECT DISTINCT tbl AS name FROM ${JOURNAL} WHERE ${inRange(range)}`,
  )) {
    const table = catalogue.find(name);
    if (!table || isIgnored(catalogue, table)) continue;
    const layout = EntryLayout.of(table);
    const columns = identifyingColumns(table);
    const key = tupleList(columns.map((column) => exactOf(layout.slotOf(column))));
    const sql = `SELECT id, action, ${key} FROM ${layout.entries(inRange(range))} AND action IN ('insert', 'update', 'delete')`;
    for (const row of await session.rows<{ id: number; action: PendingChange['action'] }>(sql)) {
      changes.push([
        row.id,
        {
          table: table.label,
          key: decodeKey(session.dialect, columns, readTuple(row, columns.length)),
          action: row.action,
        },
      ]);
    }
  }
  return changes.sort(([a], [b]) => a - b).map(([, change]) => change);
}
