import { isNumbered, type Table } from '../schema/table';
import { integerOrDigits } from '../schema/values';
import type { Session } from '../session/session';
import type { ModelLifecycle } from './model-lifecycle';
import { linkOn, type Row } from './rows';
import { knownValue } from './values-before-insert';

/** A generated id must not take one that a later row is given. */
export async function keepIdsApart(
  session: Session,
  lifecycle: ModelLifecycle,
  table: Table,
  rows: Row[],
): Promise<void> {
  for (const column of table.columns.filter(isNumbered)) {
    const ids: bigint[] = [];
    for (const row of rows) {
      const id = knownValue(row, column);
      if (typeof id === 'object' && 'text' in id && /^-?\d+$/.test(id.text)) ids.push(BigInt(id.text));
    }
    if (ids.length === 0) continue;
    const counted = rows.filter(
      (row) =>
        (row.cells.get(column)?.sql ?? 'NULL') === 'NULL' &&
        knownValue(row, column) === undefined &&
        !linkOn(row, column),
    );
    if (counted.length === 0) continue;
    let next = await session.dialect.counters.reserve(
      session,
      table,
      column,
      ids.reduce((a, b) => (a > b ? a : b)),
    );
    for (const row of counted) {
      if (next === undefined) break;
      const text = String(next++);
      lifecycle.set(row, column, {
        sql: text,
        value: { kind: 'number', text },
        given: integerOrDigits(text),
      });
    }
  }
}
