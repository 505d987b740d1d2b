import { basename } from 'node:path';
import type { CatalogueReader } from '../../contracts/catalogue-reader';
import { listed, type TableDescription } from '../../schema/catalogue';
import { type Column, OWN_PREFIX, referentialAction, type Trigger, type ValueKind } from '../../schema/table';
import { indexTermsOf } from '../../sql/create-table';
import { tokenize } from '../../sql/tokens';
import { codeIn } from '../../sql/walk-code';
import { groupBy } from '../../support/collections';
import { mayBeReplaced, readGeneration } from './table-generations';
import { quote } from './values';
import { withTableList } from './versions';

// Virtual tables and their shadows have other types. The primary key of a table is listed among its indexes
// unless it is the rowid.
const TABLES = `
  SELECT t.name, t.wr AS withoutRowid, m.sql,
    (SELECT json_group_array(json_object('name', name, 'type', type, 'required', "notnull", 'defaultSql', dflt_value,
        'keyPosition', pk, 'generated', hidden > 1))
      FROM pragma_table_xinfo(t.name, 'main')) AS columns,
    (SELECT json_group_array(json_object('primary', i.origin = 'pk', 'partial', i.partial,
        'sql', CASE i.origin WHEN 'c' THEN (SELECT sql FROM sqlite_master WHERE name = i.name AND type = 'index') END,
        'terms', json((SELECT json_group_array(json_object('name', name, 'collation', coll))
          FROM pragma_index_xinfo(i.name, 'main') WHERE key))))
      FROM pragma_index_list(t.name, 'main') i WHERE i."unique") AS uniques,
    (SELECT json_group_array(json_object('id', id, 'parent', "table", 'column', "from", 'reference', "to",
        'onDelete', on_delete, 'onUpdate', on_update))
      FROM pragma_foreign_key_list(t.name, 'main')) AS foreignKeys
  FROM pragma_table_list t JOIN sqlite_master m ON m.name = t.name AND m.type = 'table'
  WHERE t.schema = 'main' AND t.type = 'table' AND t.name NOT GLOB 'sqlite_*' AND t.name NOT GLOB '${OWN_PREFIX}*'
  ORDER BY t.name`;

const TRIGGERS = `
  SELECT name, lower(tbl_name) AS owner, sql FROM sqlite_master
  WHERE type = 'trigger' AND name NOT GLOB '${OWN_PREFIX}*' ORDER BY rowid`;

type TableRow = Record<'name' | 'sql' | 'columns' | 'uniques' | 'foreignKeys', string> & {
  withoutRowid: number;
};
type TriggerRow = Record<'name' | 'owner' | 'sql', string>;
type ForeignKeyRow = Record<'id' | 'parent' | 'column' | 'onDelete' | 'onUpdate', string> & {
  reference: string | null;
};

interface ColumnRow {
  name: string;
  type: string;
  required: number;
  defaultSql: string | null;
  keyPosition: number;
  generated: number;
}

interface IndexRow {
  primary: number;
  partial: number;
  sql: string | null;
  terms: { name: string | null; collation: string }[];
}

const KINDS: [RegExp, ValueKind][] = [
  [/^BOOL|^TINYINT\(1\)|^BIT\b/, 'boolean'],
  [/^(TINY|SMALL|MEDIUM|BIG|UNSIGNED BIG )?INT(EGER|\d)?\b/, 'integer'],
  [/^JSON/, 'json'],
  [/^DATETIME|^TIMESTAMP/, 'timestamp'],
  [/^DATE/, 'date'],
  [/^TIME/, 'time'],
  [/CHAR|CLOB|TEXT|^UUID/, 'text'],
  [/BLOB|BINARY|BYTEA/, 'binary'],
  [/REAL|FLOA|DOUB/, 'float'],
  [/^DEC|^NUM/, 'decimal'],
  [/^(ANY)?$/, 'any'],
];

function describeTrigger({ name, sql }: TriggerRow): Trigger {
  const tokens = tokenize(sql, 'sqlite');
  const event = tokens.find(({ keyword }) => /^(INSERT|UPDATE|DELETE)$/.test(keyword));
  const begin = tokens.find(({ keyword }) => keyword === 'BEGIN');
  return {
    name,
    sql,
    body: sql.slice(begin?.start),
    events: [event?.keyword.toLowerCase() as Trigger['events'][number]],
  };
}

/** The pragmas do not show the expressions in an index, so those are taken from its `CREATE` statement. */
function termsOf({ sql, terms }: IndexRow): { sql: string; collation: string }[] {
  const written = indexTermsOf(codeIn(sql ?? '', 'sqlite'));
  return terms.map(({ name, collation }, index) => ({
    collation,
    sql: name === null ? (written[index] ?? '') : quote(name),
  }));
}

function describeTable(row: TableRow, triggers: Trigger[]): TableDescription {
  const columnRows = JSON.parse(row.columns) as ColumnRow[];
  const indexes = JSON.parse(row.uniques) as IndexRow[];
  const primaryKey = columnRows
    .filter((column) => column.keyPosition > 0)
    .sort((a, b) => a.keyPosition - b.keyPosition);
  const keyIsRowid = !row.withoutRowid && primaryKey.length === 1 && !indexes.some((index) => index.primary);
  const plain = indexes.filter((index) => !index.partial && index.terms.every(({ name }) => name !== null));
  const columns = columnRows.map(({ name, type, required, defaultSql, keyPosition, generated }): Column => ({
    name,
    sql: quote(name),
    type,
    kind: KINDS.find(([pattern]) => pattern.test(type.toUpperCase()))?.[1] ?? 'other',
    nullable: !required && keyPosition === 0,
    defaultSql: defaultSql ?? undefined,
    generated: Boolean(generated),
    counter: keyIsRowid && keyPosition > 0 ? quote(name) : undefined,
  }));
  const foreignKeys = groupBy(JSON.parse(row.foreignKeys) as ForeignKeyRow[], ({ id }) => id);
  const isFree = (name: string): boolean => columns.every((column) => column.name.toLowerCase() !== name);
  return {
    schema: 'main',
    name: row.name,
    sql: quote(row.name),
    from: quote(row.name),
    columns,
    primaryKey: primaryKey.map(({ name }) => name),
    uniques: plain.map((index) => index.terms.map(({ name }) => name ?? '')),
    hasComplexUnique: plain.length < indexes.length,
    uniqueTerms: indexes.map(termsOf),
    foreignKeys: [...foreignKeys.values()].map((parts) => ({
      parent: { name: parts[0].parent },
      columns: parts.map(({ column }) => column),
      references: parts.flatMap(({ reference }) => reference ?? []),
      onDelete: referentialAction(parts[0].onDelete),
      onUpdate: referentialAction(parts[0].onUpdate),
    })),
    triggers,
    partitions: [],
    mayResistDeletes: triggers.some(({ events }) => events.includes('delete')),
    mayFailPartly: [row, ...triggers].some(({ sql }) => /\b(CONFLICT\s+|RAISE\s*\(\s*)FAIL\b/i.test(sql)),
    mayReplace:
      /\bON\s+CONFLICT\s+REPLACE\b/i.test(row.sql) ||
      triggers.some(({ sql }) => /\bREPLACE\b(?!\s*\()/i.test(sql)),
    rowid: row.withoutRowid ? undefined : ['rowid', '_rowid_', 'oid'].find(isFree),
  };
}

export const sqliteCatalogue: CatalogueReader = {
  databaseName: async (session) =>
    basename((await session.value("SELECT file FROM pragma_database_list WHERE name = 'main'")) ?? '') ||
    ':memory:',

  schemaVersion: async (session) => String(await session.value('PRAGMA schema_version')),

  mayBeReplaced,

  async nameScope(session) {
    const rows = await session.rows<{ name: string }>(
      "SELECT lower(name) AS name FROM sqlite_temp_master WHERE type IN ('table', 'view')",
    );
    return { temporary: rows.map(({ name }) => name) };
  },

  async readTables(session) {
    const generation = await readGeneration(session);
    const triggers = groupBy(await session.rows<TriggerRow>(TRIGGERS), ({ owner }) => owner);
    const rows = await session.rows<TableRow>(withTableList(session.db, TABLES));
    return {
      defaultSchema: 'main',
      tables: rows.map((row) =>
        listed({
          ...describeTable(row, triggers.get(row.name.toLowerCase())?.map(describeTrigger) ?? []),
          generation,
        }),
      ),
    };
  },
};
