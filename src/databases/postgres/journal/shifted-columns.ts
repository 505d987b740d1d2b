// An entry holds a row's values by position. If DDL that we did not see has dropped one column and added another,
// they still fit the table, and would be taken for those of other columns, or for the key of another row.
import type { Session } from '../../../session/session';

/** Of a row: by its transaction, and within that by its command. */
const AGE = '((age(xmin)::int8 << 32) - cmin::text::int8)';

/** The aggregates over a relation's entries that {@link NAME_IF_SHIFTED} reads. */
export const ENTRY_FACTS = `max(${AGE}) AS oldest, bool_and(action = 'I') AS only_inserts`;

const KEY_COLUMNS = 'SELECT unnest(indkey) FROM pg_index WHERE indrelid = relation AND indisprimary';

/** The name of `relation` if the columns that its undo needs have shifted since its oldest entry, or else null. */
export const NAME_IF_SHIFTED = `(
  SELECT (SELECT relname::text FROM pg_class WHERE oid = relation) FROM pg_attribute dropped
  WHERE attrelid = relation AND attnum > 0 AND attisdropped AND ${AGE} < oldest
    AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation AND attnum > dropped.attnum AND NOT attisdropped AND ${AGE} < oldest)
    AND NOT (only_inserts AND EXISTS (${KEY_COLUMNS}) AND attnum > ALL (${KEY_COLUMNS}))
  LIMIT 1)`;

/** Call before entries are rewritten, which hides their age. The layers that have shifted ones get an entry that says so. */
export async function markShiftedEntries(session: Session, journal: string): Promise<void> {
  await session.run(`
    INSERT INTO ${journal} (run, layer, relation, action, later)
    SELECT run, layer, relation, 'X', name FROM (
      SELECT run, layer, relation, ${ENTRY_FACTS} FROM ${journal} GROUP BY 1, 2, 3 HAVING bool_and(action <> 'X')
    ) layers, LATERAL ${NAME_IF_SHIFTED} AS shifted (name)`);
}
