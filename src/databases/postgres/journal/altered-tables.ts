import type { Session } from '../../../session/session';
import { transact } from '../../../session/transact';
import { markShiftedEntries } from './shifted-columns';

/** How the rows of a relation with journal entries are laid out. */
interface ColumnLayout {
  oid: string;
  name: string;
  /** `number:type` for each column, in order. */
  columns: string[];
  /** The same for those of the key; empty if it has none. */
  key: string[];
  /** The journal's last entry at the time. */
  lastEntry: string | null;
}

/** `oids` is a list or a query. */
function readLayouts(
  session: Session,
  journal: string,
  oids = `SELECT relation FROM ${journal}`,
): Promise<ColumnLayout[]> {
  const columns = (condition: string): string =>
    `(SELECT coalesce(json_agg(attnum || ':' || atttypid ORDER BY attnum), '[]') FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND ${condition})`;
  return session.rows(`
    SELECT oid::text, relname::text AS name, ${columns('true')} AS columns,
      ${columns('attnum = ANY ((SELECT indkey::int2[] FROM pg_index WHERE indrelid = c.oid AND indisprimary)::int2[])')} AS key,
      (SELECT max(id)::text FROM ${journal}) AS "lastEntry"
    FROM pg_class c WHERE oid IN (${oids})`);
}

/** Fields are quoted if they hold a comma or a parenthesis. */
const fieldsOf = (image: string): string =>
  `ARRAY(SELECT field[1] FROM regexp_matches(${image}, '[(,]("(?:[^"]|"")*"|[^,)]*)', 'g') AS field)`;

/** The row's text with only its key filled in, in the new layout. */
function keyOnly(image: string, before: ColumnLayout, after: ColumnLayout): string {
  const values = after.columns.map((column) =>
    after.key.includes(column) ? `(${fieldsOf(image)})[${before.columns.indexOf(column) + 1}]` : "''",
  );
  return `'(' || ${values.join(" || ',' || ")} || ')'`;
}

/** What was written beside the DDL may be in either layout, and only its number of fields could tell. */
const isAmbiguous = (before: ColumnLayout, after: ColumnLayout): boolean =>
  before.lastEntry !== after.lastEntry &&
  before.columns.length === after.columns.length &&
  before.key.some((column) => before.columns.indexOf(column) !== after.columns.indexOf(column));

/**
 * After DDL. New rows can still be deleted by key from an altered table, and need not be from a dropped one.
 * Earlier values no longer have a place, so their layers get an entry that says so.
 */
async function follow(
  session: Session,
  journal: string,
  before: ColumnLayout,
  after: ColumnLayout | undefined,
): Promise<void> {
  const keepsKey =
    after !== undefined &&
    before.key.length > 0 &&
    String(after.key) === String(before.key) &&
    !isAmbiguous(before, after);
  const entries = `${journal} WHERE relation = ${before.oid} AND action <> 'X'`;
  // Another process may have brought an entry up to date already, or have altered the table since it was written.
  const isInOldLayout = `cardinality(${fieldsOf('coalesce(later, earlier)')}) = ${before.columns.length}`;
  const statements = [
    `INSERT INTO ${journal} (run, layer, relation, action, later)
        SELECT DISTINCT run, layer, ${before.oid}::oid, 'X', ${session.dialect.values.text(before.name)}
        FROM (SELECT * FROM ${entries}) entries, LATERAL (VALUES (earlier, -1), (later, 1)) AS sides (image, delta)
        WHERE image IS NOT NULL GROUP BY run, layer, image HAVING sum(delta) ${after && !keepsKey ? '<>' : '<'} 0`,
    keepsKey
      ? `UPDATE ${journal} SET earlier = ${keyOnly('earlier', before, after)}, later = ${keyOnly('later', before, after)} WHERE relation = ${before.oid} AND action <> 'X' AND ${isInOldLayout}`
      : `DELETE FROM ${entries}`,
  ];
  // In a savepoint at least, so that the entries are younger than any part of the DDL.
  await transact(session, () => session.script(statements));
}

const isSame = (a: ColumnLayout | undefined, b: ColumnLayout | undefined): boolean =>
  String(a?.columns) === String(b?.columns) && String(a?.key) === String(b?.key);

/** Keeps the journal in step with DDL, of which several connections may send some at once. */
export class AlteredTables {
  /** For each statement under way, the layouts to which other statements have brought the journal meanwhile. */
  private readonly running = new Set<Map<string, ColumnLayout | undefined>>();

  /** `ddl` resolves to false if it took the journal itself away. */
  async around(session: Session, journal: string, ddl: () => Promise<boolean>): Promise<void> {
    const followed = new Map<string, ColumnLayout | undefined>();
    this.running.add(followed);
    try {
      const earlier = await readLayouts(session, journal);
      if (earlier.length > 0) await markShiftedEntries(session, journal);
      if (!(await ddl()) || earlier.length === 0) return;
      // Not by the journal again: a table whose entries another run has undone meanwhile would look dropped.
      const layouts = await readLayouts(session, journal, earlier.map(({ oid }) => oid).join(', '));
      for (const first of earlier) {
        const after = layouts.find(({ oid }) => oid === first.oid);
        const before = followed.has(first.oid) ? followed.get(first.oid) : first;
        if (!before || isSame(first, after) || isSame(before, after)) continue;
        for (const other of this.running) other.set(first.oid, after);
        await follow(session, journal, before, after);
      }
    } finally {
      this.running.delete(followed);
    }
  }
}
