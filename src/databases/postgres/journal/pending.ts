import type { Catalogue } from '../../../schema/catalogue';
import { identifyingColumns, withPartitions } from '../../../schema/table';
import { decodeKey } from '../../../session/key-conditions';
import { readTuple, tupleList } from '../../../session/select-exact';
import type { Session } from '../../../session/session';
import { inRange, type IsIgnored, type JournalRange, type PendingChange } from '../../shared/journal';

const ACTIONS: Record<string, PendingChange['action']> = { I: 'insert', U: 'update', D: 'delete' };

export async function pendingChanges(
  session: Session,
  catalogue: Catalogue,
  journal: string,
  range: JournalRange,
  isIgnored: IsIgnored,
): Promise<PendingChange[]> {
  const entries = `${journal} WHERE ${inRange(range)} AND action <> 'X'`;
  const changes: [number, PendingChange][] = [];
  for (const { oid } of await session.rows<{ oid: string }>(
    `SELECT DISTINCT relation::text AS oid FROM ${entries}`,
  )) {
    const table = catalogue.withIdentity(oid);
    const relation = table && withPartitions(table).find(({ identity }) => identity === oid);
    if (!relation || isIgnored(catalogue, table)) continue;
    const columns = identifyingColumns(table);
    const key = tupleList(
      columns.map(({ sql }) => `(coalesce(later, earlier)::${relation.sql}).${sql}::text`),
    );
    for (const row of await session.rows<Record<string, string>>(
      `SELECT id, action, ${key} FROM ${entries} AND relation = ${oid}`,
    )) {
      const action = ACTIONS[row.action ?? ''] ?? 'update';
      changes.push([
        Number(row.id),
        {
          table: table.label,
          key: decodeKey(session.dialect, columns, readTuple(row, columns.length)),
          action,
        },
      ]);
    }
  }
  return changes.sort(([a], [b]) => a - b).map(([, change]) => change);
}
