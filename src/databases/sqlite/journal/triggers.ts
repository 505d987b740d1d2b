import { actsOnChild, reachedFrom } from '../../../schema/cascades';
import type { Catalogue } from '../../../schema/catalogue';
import { findColumn, OWN_PREFIX, type Table, type Trigger } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { getOrCreate, unique } from '../../../support/collections';
import { quote } from '../values';
import { EntryLayout, JOURNAL } from './entry-layout';

const triggerPrefix = (run: number): string => `${OWN_PREFIX}_${run}_`;

/** REPLACE deletes rows without firing delete triggers, so every row that a write collides with is logged before it. */
function conflictLogs(layout: EntryLayout, run: number, exceptOld: string): string {
  const { table } = layout;
  const newRow = `(SELECT ${table.columns.map(({ sql }) => `NEW.${sql} AS ${sql}`).join(', ')})`;
  const incoming = (sql: string): string =>
    findColumn(table, sql.slice(1, -1))?.sql === sql ? `NEW.${sql}` : `(SELECT ${sql} FROM ${newRow})`;
  const collisions = [
    ...(table.uniqueTerms ?? []).map((terms) =>
      terms
        .map(({ sql, collation }) => `${sql} = ${incoming(sql)} COLLATE ${quote(collation)}`)
        .join(' AND '),
    ),
    ...(table.rowid ? [`${table.rowid} = NEW.${table.rowid}`] : []),
  ];
  return collisions
    .map((collision) =>
      layout.log(run, 'conflict', 'existing', `FROM ${table.sql} AS existing WHERE ${collision}${exceptOld}`),
    )
    .join('; ');
}

/** Each trigger's name, and its definition from there on. */
function triggersOf(table: Table, run: number, withConflicts: boolean): [string, string][] {
  const layout = EntryLayout.of(table);
  const identity = table.key.length > 0 ? table.key.map(({ sql }) => sql) : [table.rowid];
  const same = (a: string, b: string): string =>
    identity
      .map((sql) => `${a}.${sql} IS ${b}.${sql} AND ${a}.${sql} IS ${b}.${sql} COLLATE BINARY`)
      .join(' AND ');
  // With a list of columns, an ordinary update does not even compile these two.
  const rekeying = `UPDATE OF ${[...identity, 'rowid', '_rowid_', 'oid'].join(', ')} ON ${table.sql} WHEN NOT (${same('OLD', 'NEW')})`;
  const isFree = `NOT EXISTS (SELECT 1 FROM ${table.sql} AS existing WHERE ${same('existing', 'NEW')})`;
  const definitions: Record<string, [when: string, body: string]> = {
    insert: [`AFTER INSERT ON ${table.sql}`, layout.log(run, 'insert', 'NEW')],
    update: [`BEFORE UPDATE ON ${table.sql}`, layout.log(run, 'update', 'OLD')],
    delete: [`AFTER DELETE ON ${table.sql}`, layout.log(run, 'delete', 'OLD')],
    claim: [`BEFORE ${rekeying} AND ${isFree}`, layout.log(run, 'claim', 'NEW')],
    vacate: [`AFTER ${rekeying}`, layout.log(run, 'vacate', 'OLD')],
  };
  if (withConflicts) {
    definitions.replace = [`BEFORE INSERT ON ${table.sql}`, conflictLogs(layout, run, '')];
    definitions.displace = [
      `BEFORE UPDATE ON ${table.sql}`,
      conflictLogs(layout, run, ` AND NOT (${same('existing', 'OLD')})`),
    ];
  }
  return Object.entries(definitions).map(([event, [when, body]]) => [
    `${triggerPrefix(run)}${event}_${table.name}`,
    `${when} BEGIN ${body}; END`,
  ]);
}

/** Makes the run's triggers those for exactly these tables, each with or without those that log conflicts. */
export async function setTriggers(
  session: Session,
  run: number,
  place: 'temp' | 'main',
  wanted: Map<Table, boolean>,
): Promise<void> {
  const rows = await session.rows<{ name: string; sql: string | null }>(`
    SELECT name, sql FROM ${place}.sqlite_master WHERE type = 'trigger' AND name GLOB '${triggerPrefix(run)}*'
    UNION ALL SELECT count(*), NULL FROM pragma_table_info('${JOURNAL}') WHERE name GLOB 'c[0-9]*'`);
  const width = Number(rows.pop()?.name);
  const desired = new Map(
    [...wanted].flatMap(([table, withConflicts]) => triggersOf(table, run, withConflicts)),
  );
  const stale = rows.filter(({ name, sql }) => sql !== `CREATE TRIGGER ${quote(name)} ${desired.get(name)}`);
  for (const row of rows) if (!stale.includes(row)) desired.delete(row.name);
  const widest = Math.max(0, ...[...wanted.keys()].map((table) => EntryLayout.of(table).columns.length));
  await session.script([
    ...stale.map(({ name }) => `DROP TRIGGER IF EXISTS ${place}.${quote(name)}`),
    ...Array.from(
      { length: Math.max(0, widest - width) },
      (_, index) => `ALTER TABLE ${JOURNAL} ADD COLUMN c${width + index}`,
    ),
    ...[...desired].map(
      ([name, definition]) => `CREATE ${place === 'temp' ? 'TEMP ' : ''}TRIGGER ${quote(name)} ${definition}`,
    ),
  ]);
}

/** The names of the tables that have the run's triggers in the schema. */
export async function namesOfWatched(session: Session, run: number): Promise<Set<string>> {
  const rows = await session.rows<{ name: string }>(
    `SELECT DISTINCT tbl_name AS name FROM main.sqlite_master WHERE type = 'trigger' AND name GLOB '${triggerPrefix(run)}*'`,
  );
  return new Set(rows.map(({ name }) => name));
}

const reaches = new WeakMap<Table, Table[]>();

const writesRows = ({ body = '' }: Trigger): boolean => /\b(INSERT|UPDATE|DELETE|REPLACE)\b/i.test(body);

/** The tables that a write to `table` can change: through the app's triggers, and unless it only inserts, through foreign keys. */
export function reachOf(catalogue: Catalogue, table: Table, onlyInserts: boolean): Table[] {
  if (onlyInserts && table.triggers.length === 0 && !table.mayReplace) return [table];
  return getOrCreate(reaches, table, () => {
    const reached = unique([table, ...reachedFrom(table, actsOnChild)]);
    // A trigger may write through a view, which the catalogue does not know.
    return reached.some(({ triggers }) => triggers.some(writesRows)) ? catalogue.tables : reached;
  });
}
