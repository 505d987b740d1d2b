// An entry holds a row's values by position. If DDL that we did not see has dropped one column and added another,
// they still fit the table, and one of them would be taken for the key of some other row.
import type { Session } from '../../../session/session';

/** An aggregate over entries: the age of the transaction that wrote the oldest. */
export const OLDEST_ENTRY = 'max(age(xmin))';

/** The name of `relation` if its columns have shifted since `oldest`, or else null. */
export const NAME_IF_SHIFTED = `(
  SELECT (SELECT relname::text FROM pg_class WHERE oid = relation) FROM pg_attribute dropped
  WHERE attrelid = relation AND attnum > 0 AND attisdropped AND age(xmin) < oldest AND EXISTS (
    SELECT FROM pg_attribute WHERE attrelid = relation AND attnum > dropped.attnum AND NOT attisdropped AND age(xmin) < oldest)
  LIMIT 1)`;

/** Call before entries are rewritten, which hides their age. The layers that have shifted ones get an entry that says so. */
export async function markShiftedEntries(session: Session, journal: string): Promise<void> {
  await session.run(`
    INSERT INTO ${journal} (run, layer, relation, action, later)
    SELECT run, layer, relation, 'X', name FROM (
      SELECT run, layer, relation, ${OLDEST_ENTRY} AS oldest FROM ${journal} GROUP BY 1, 2, 3 HAVING bool_and(action <> 'X')
    ) layers, LATERAL ${NAME_IF_SHIFTED} AS shifted (name)`);
}
