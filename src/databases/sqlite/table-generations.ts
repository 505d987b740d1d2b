import type { SqlRunner } from '../../contracts/sql-runner';
import type { Table } from '../../schema/table';

interface SchemaEntry {
  position: number;
  type: string;
  name: string;
  owner: string;
  sql: string;
}

/** The whole schema at one moment. SQLite gives a table no identity, but counts every change to the schema. */
interface Generation {
  version: number;
  entries: Map<string, SchemaEntry>;
}

export async function readGeneration(session: SqlRunner): Promise<Generation> {
  const rows = await session.rows<SchemaEntry & { version: number }>(`
    SELECT m.rowid AS position, type, name, tbl_name AS owner, sql, schema_version AS version
    FROM sqlite_master m, pragma_schema_version WHERE sql IS NOT NULL AND name NOT GLOB 'sqlite_*'`);
  return {
    version: rows[0]?.version ?? 0,
    entries: new Map(rows.map((row) => [`${row.type} ${row.name}`, row])),
  };
}

/** How many changes to the schema have left no trace in it, as a `DROP` and a `CREATE` of the same table do. */
function tracelessChanges(before: Generation, after: Generation): number {
  const stayed = (entry: SchemaEntry, other: Generation): boolean =>
    other.entries.get(`${entry.type} ${entry.name}`)?.position === entry.position;
  const added = [...after.entries].filter(([key]) => !before.entries.has(key));
  // A table takes its indexes and triggers along in one change.
  const dropped = [...before.entries].filter(
    ([key, { type, owner }]) =>
      !after.entries.has(key) && (type === 'table' || after.entries.has(`table ${owner}`)),
  );
  const altered = [...after.entries].filter(
    ([key, entry]) => stayed(entry, before) && before.entries.get(key)?.sql !== entry.sql,
  );
  return after.version - before.version - added.length - dropped.length - altered.length;
}

export function mayBeReplaced(earlier: Table, later: Table): boolean {
  const [before, after] = [earlier.generation as Generation, later.generation as Generation];
  if (after.version - before.version < 2) return false;
  const [old, now] = [before.entries.get(`table ${earlier.name}`), after.entries.get(`table ${later.name}`)];
  if (!old || old.position !== now?.position) return true;
  // A new table gets an old position only once every table from there on has been dropped.
  const remade = [...before.entries].filter(
    ([key, { type, position }]) => type === 'table' && position >= old.position && after.entries.has(key),
  );
  // One that came back with another definition has passed for altered, which explains one change of its two.
  const redefined = remade.filter(([key, { sql }]) => after.entries.get(key)?.sql !== sql);
  return tracelessChanges(before, after) >= 2 * remade.length - redefined.length;
}
