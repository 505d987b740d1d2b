// An entry holds a row's values by position. If DDL that we did not see has dropped one column and added another,
// they still fit the table, and would be taken for those of other columns, or for the key of another row.
import type { Session } from '../../../session/session';

/** Of a row: by its transaction, and within that by its command. */
export const AGE = '((age(xmin)::int8 << 32) - cmin::text::int8)';

const KEY_COLUMNS = 'SELECT unnest(indkey) FROM pg_index WHERE indrelid = relation AND indisprimary';

/** New rows are found by their key alone, so for them only the columns before it matter. */
const HAS_SHIFTED = `EXISTS (
  SELECT FROM pg_attribute dropped WHERE attrelid = relation AND attnum > 0 AND attisdropped AND ${AGE} < oldest
    AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation AND attnum > dropped.attnum AND NOT attisdropped AND ${AGE} < oldest)
    AND NOT (only_inserts AND EXISTS (${KEY_COLUMNS}) AND attnum > ALL (${KEY_COLUMNS})))`;

/** Gives the layers that have such entries one that says so. Call it also before entries are rewritten, which hides their age. */
export async function markShiftedEntries(session: Session, journal: string): Promise<void> {
  await session.run(`
    INSERT INTO ${journal} (run, layer, relation, action, later)
    SELECT run, layer, relation, 'X', relname FROM pg_class JOIN (
      SELECT run, layer, relation, max(${AGE}) AS oldest, bool_and(action = 'I') AS only_inserts
      FROM ${journal} GROUP BY 1, 2, 3 HAVING bool_and(action <> 'X')
    ) layers ON oid = relation WHERE ${HAS_SHIFTED}`);
}
