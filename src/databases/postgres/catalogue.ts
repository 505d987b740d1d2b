import type { CatalogueReader } from '../../contracts/catalogue-reader';
import type { SqlRunner } from '../../contracts/sql-runner';
import {
  type Column,
  OWN_PREFIX,
  type ReferentialAction,
  type Relation,
  type Table,
  type TableDescription,
  type Trigger,
  type ValueKind,
  type ValueType,
} from '../../schema/catalogue';
import { internals } from '../../sequelize/internals';
import { groupBy } from '../../support/collections';
import { postgresRoutines } from './routines';
import { FIRST_USER_OID, SCHEMA_VERSION } from './schema-version';
import { quote } from './values';

/** Foreign keys are made of triggers on both of their tables, so this sum covers them too. */
export const triggerChecksumOf = (condition: string): string =>
  `(SELECT coalesce(sum(oid::int8), 0) FROM pg_trigger WHERE tgrelid ${condition})`;

const namesOf = (relation: string, numbers: string): string => `(
  SELECT json_agg(attname ORDER BY position) FROM unnest(${numbers}) WITH ORDINALITY AS k(number, position)
  JOIN pg_attribute ON attrelid = ${relation} AND attnum = number)`;

const TYPES = `
  SELECT t.oid::text, typname AS name, typtype = 'd' AS domain, typbasetype::text AS base, typnotnull AS required,
    typdefault AS "defaultSql", typcategory AS category, typelem::text AS element
  FROM pg_type t WHERE typrelid = 0`;

// Given its table, pg_get_expr would wait for a lock on it. A default needs none.
const COLUMNS = `
  SELECT attname AS name, atttypid::text AS "typeOid", format_type(atttypid, atttypmod) AS type, attnotnull AS required,
    CASE attgenerated WHEN '' THEN pg_get_expr(adbin, 0) END AS "defaultSql", attgenerated <> '' AS generated, attidentity = 'a' AS "alwaysIdentity",
    (SELECT format('%I.%I', nspname, relname) FROM pg_class s JOIN pg_namespace sn ON sn.oid = s.relnamespace
      WHERE s.relkind = 'S' AND s.oid IN (
        SELECT refobjid FROM pg_depend WHERE classid = 'pg_attrdef'::regclass AND objid = d.oid
        UNION ALL
        SELECT objid FROM pg_depend
        WHERE refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i')
      LIMIT 1) AS sequence
  FROM pg_attribute LEFT JOIN pg_attrdef d ON adrelid = attrelid AND adnum = attnum
  WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum`;

const UNIQUES = `
  SELECT indisprimary AS primary, indexprs IS NULL AND indpred IS NULL AND indisvalid AS plain,
    ${namesOf('indrelid', '(indkey::int2[])[0:indnkeyatts - 1]')} AS columns
  FROM pg_index WHERE indrelid = c.oid AND indisunique ORDER BY indexrelid`;

// From PostgreSQL 18 on a key may be NOT ENFORCED, and then holds nothing back.
const FOREIGN_KEYS = `
  SELECT ${namesOf('conrelid', 'conkey')} AS columns, confrelid::text AS parent, ${namesOf('confrelid', 'confkey')} AS references,
    confdeltype AS "onDelete", confupdtype AS "onUpdate"
  FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f' AND conparentid = 0
    AND (to_jsonb(pg_constraint) ->> 'conenforced') IS DISTINCT FROM 'false' ORDER BY oid`;

/** The functions that an object depends on, as code that calls them. */
const callsOf = (
  catalogue: string,
  oid: string,
): string => `(SELECT coalesce(string_agg(refobjid::regproc::text || '()', '; '), '')
  FROM pg_depend WHERE classid = '${catalogue}'::regclass AND objid = ${oid} AND refclassid = 'pg_proc'::regclass)`;

const EXPRESSIONS = `ARRAY(
  SELECT ${callsOf('pg_constraint', 'k.oid')} FROM pg_constraint k WHERE conrelid = c.oid AND contype = 'c'
  UNION SELECT ${callsOf('pg_policy', 'p.oid')} FROM pg_policy p WHERE polrelid = c.oid)`;

// Rules are listed with their event as the bit that a trigger would have.
const TRIGGERS = `
  SELECT 'TRIGGER' AS kind, tgname AS name, tgtype::int AS events, tgenabled = 'A' AS always,
    ${callsOf('pg_trigger', 'pg_trigger.oid')} AS body FROM pg_trigger
  WHERE tgrelid = c.oid AND (NOT tgisinternal OR (tgconstraint = 0 AND tgconstrrelid = 0)) AND tgenabled IN ('O', 'A')
    AND tgname NOT LIKE '${OWN_PREFIX}%'
  UNION ALL
  SELECT 'RULE', rulename, CASE ev_type WHEN '2' THEN 16 WHEN '3' THEN 4 ELSE 8 END, ev_enabled = 'A',
    coalesce(substring(pg_get_ruledef(oid) FROM '\\s(DO\\s.*)'), '') FROM pg_rewrite
  WHERE ev_class = c.oid AND ev_enabled IN ('O', 'A')`;

export const list = (query: string): string => `(SELECT coalesce(json_agg(item), '[]') FROM (${query}) item)`;

const RELATIONS = `
  SELECT c.oid::text, nspname AS schema, relname AS name, relkind = 'p' AS partitioned,
    coalesce(pg_partition_root(c.oid)::oid, c.oid)::text AS root, relrowsecurity AS "hasPolicies", row_security_active(c.oid) AS "hidesRows",
    relfilenode::text AS file, ${EXPRESSIONS} AS expressions,
    ARRAY(SELECT name FROM unnest('{SELECT,UPDATE,DELETE,TRUNCATE}'::text[]) AS name
      WHERE NOT (has_table_privilege(c.oid, name) AND has_schema_privilege(n.oid, 'USAGE'))) AS denied,
    ${triggerChecksumOf('= c.oid')}::text AS "triggerChecksum",
    EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e') AS extension,
    ${list(COLUMNS)} AS columns, ${list(UNIQUES)} AS uniques, ${list(FOREIGN_KEYS)} AS "foreignKeys", ${list(TRIGGERS)} AS triggers
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE c.oid >= ${FIRST_USER_OID} AND relkind IN ('r', 'p') AND relpersistence <> 't' AND relname NOT LIKE '${OWN_PREFIX}%'
  ORDER BY nspname, relname`;

interface TypeRow {
  oid: string;
  name: string;
  domain: boolean;
  base: string;
  required: boolean;
  defaultSql: string | null;
  category: string;
  element: string;
}

interface RelationRow {
  oid: string;
  schema: string;
  name: string;
  partitioned: boolean;
  root: string;
  file: string;
  expressions: string[];
  hasPolicies: boolean;
  hidesRows: boolean;
  denied: NonNullable<Table['denied']>;
  triggerChecksum: string;
  extension: boolean;
  columns: (Pick<Column, 'name' | 'type' | 'generated' | 'alwaysIdentity'> & {
    typeOid: string;
    required: boolean;
    defaultSql: string | null;
    sequence: string | null;
  })[];
  uniques: { primary: boolean; plain: boolean; columns: string[] | null }[];
  foreignKeys: {
    columns: string[];
    parent: string;
    references: string[];
    onDelete: string;
    onUpdate: string;
  }[];
  triggers: { kind: string; name: string; events: number; always: boolean; body: string }[];
}

const KINDS: Record<string, ValueKind> = {
  int2: 'integer',
  int4: 'integer',
  int8: 'integer',
  numeric: 'decimal',
  float4: 'float',
  float8: 'float',
  bool: 'boolean',
  bit: 'bit',
  varbit: 'bit',
  bytea: 'binary',
  json: 'json',
  jsonb: 'json',
  date: 'date',
  time: 'time',
  timetz: 'time',
  timestamp: 'timestamp',
  timestamptz: 'timestamp',
  uuid: 'text',
};
const ACTIONS: Record<string, ReferentialAction> = { c: 'cascade', n: 'set null', d: 'set default' };
const EVENT_BITS = { insert: 4, delete: 8, update: 16, truncate: 32 };

function valueType(types: Map<string, TypeRow>, oid: string): ValueType {
  const type = types.get(oid);
  if (!type) return { kind: 'other', type: '' };
  if (type.domain) return valueType(types, type.base);
  if (type.category === 'A')
    return { kind: 'array', type: type.name, element: valueType(types, type.element) };
  const kind = KINDS[type.name] ?? (type.category === 'S' || type.category === 'E' ? 'text' : 'other');
  return { kind, type: type.name, zoned: type.name === 'timestamptz' };
}

function describeColumn(types: Map<string, TypeRow>, row: RelationRow['columns'][number]): Column {
  const { name, type, generated, alwaysIdentity, sequence, defaultSql } = row;
  const value = valueType(types, row.typeOid);
  const counts = value.kind === 'integer' && /^nextval\([^()]*\)$/.test(defaultSql ?? 'nextval()');
  return {
    ...value,
    name,
    sql: quote(name),
    type,
    nullable: !row.required && !types.get(row.typeOid)?.required,
    defaultSql: defaultSql ?? types.get(row.typeOid)?.defaultSql ?? undefined,
    generated,
    alwaysIdentity,
    counter: (counts && sequence) || undefined,
  };
}

function describeRelation({ oid, schema, name, triggers }: RelationRow): Relation {
  return {
    schema,
    name,
    sql: `${quote(schema)}.${quote(name)}`,
    identity: oid,
    triggers: triggers.map((trigger): Trigger => ({
      name: trigger.name,
      body: trigger.body,
      events: (['insert', 'update', 'delete', 'truncate'] as const).filter(
        (event) => trigger.events & EVENT_BITS[event],
      ),
      sql: `ENABLE ${trigger.always ? 'ALWAYS ' : ''}${trigger.kind} ${quote(trigger.name)}`,
    })),
  };
}

/** `family` is a table with all of its partitions. */
function describeTable(
  root: RelationRow,
  family: RelationRow[],
  relations: Map<string, RelationRow>,
  types: Map<string, TypeRow>,
): TableDescription {
  const relation = describeRelation(root);
  const plain = root.uniques.filter((index) => index.plain);
  const triggers = family.flatMap((member) => member.triggers);
  const rules = root.triggers.filter(({ kind }) => kind === 'RULE');
  return {
    ...relation,
    from: root.partitioned ? relation.sql : `ONLY ${relation.sql}`,
    columns: root.columns.map((column) => describeColumn(types, column)),
    primaryKey: plain.find((index) => index.primary)?.columns ?? [],
    uniques: plain.map((index) => index.columns ?? []),
    hasComplexUnique: plain.length < root.uniques.length,
    foreignKeys: family
      .flatMap((member) => member.foreignKeys)
      .map((key) => ({
        ...key,
        parent: relations.get(relations.get(key.parent)?.root ?? '') ?? { name: '' },
        onDelete: ACTIONS[key.onDelete] ?? 'restrict',
        onUpdate: ACTIONS[key.onUpdate] ?? 'restrict',
      })),
    partitions: family.filter((member) => member !== root).map(describeRelation),
    expressions: root.expressions,
    generation: new Map(family.map(({ oid, file }) => [oid, file])),
    hasPolicies: root.hasPolicies,
    hidesRows: root.hidesRows,
    denied: root.denied,
    mayResistDeletes: root.hasPolicies || triggers.some(({ events }) => events & EVENT_BITS.delete),
    refusesReturning:
      root.denied.includes('SELECT') || rules.some(({ events }) => events & EVENT_BITS.insert),
    external: root.extension,
    triggerChecksum: root.triggerChecksum,
  };
}

/** The schemas in which an unqualified name is sought, given the connection's. */
function searchPathOf({ db }: SqlRunner, current: string[]): string[] {
  const { schema, searchPath = 'DEFAULT', dialectOptions } = internals(db).options;
  // With this option each query sets the path anew, so the connection's says nothing.
  const configured =
    searchPath === 'DEFAULT'
      ? ['public']
      : searchPath.split(',').map((name) => name.trim().replace(/^["']|["']$/g, ''));
  return [...(schema ? [schema] : []), ...(dialectOptions?.prependSearchPath ? configured : current)];
}

/** The number of the file that holds the table's rows, or each partition's, by oid. */
export const filesOf = ({ generation }: Table): Map<string, string> => generation as Map<string, string>;

export const postgresCatalogue: CatalogueReader = {
  databaseName: async (session) => (await session.value('SELECT current_database()::text')) ?? '',

  schemaVersion: async (session) => (await session.value(SCHEMA_VERSION)) ?? '',

  // A truncated table gets a new file. So does one that is rewritten, which cannot be told from that.
  mayBeReplaced(earlier, later) {
    const files = filesOf(later);
    return [...filesOf(earlier)].some(([oid, file]) => (files.get(oid) ?? file) !== file);
  },

  routines: postgresRoutines,

  async readTables(session) {
    const sql = `SELECT json_build_array(current_schemas(false), ${list(TYPES)}, ${list(RELATIONS)})::text`;
    const [current, typeRows, rows] = JSON.parse((await session.value(sql)) ?? '') as [
      string[],
      TypeRow[],
      RelationRow[],
    ];
    const types = new Map(typeRows.map((type) => [type.oid, type]));
    const relations = new Map(rows.map((row) => [row.oid, row]));
    const families = groupBy(rows, (row) => row.root);
    const [defaultSchema = 'public', ...searchPath] = searchPathOf(session, current);
    return {
      defaultSchema,
      searchPath,
      tables: rows
        .filter((row) => row.root === row.oid)
        .map((root) => describeTable(root, families.get(root.oid) ?? [], relations, types)),
    };
  },
};
