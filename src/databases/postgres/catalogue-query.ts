import type { SqlRunner } from '../../contracts/sql-runner';
import { OWN_PREFIX, type Table } from '../../schema/table';
import { ColumnarRows, type Columns, selectColumns } from './columnar-rows';
import { FIRST_USER_OID } from './schema-version';

// Each system catalogue is read once, and its rows are joined in JavaScript. A subquery for each table or
// column would take several times as long, and every new process waits for this.

interface Owned {
  /** The oid of its table. */
  owner: string;
}

/** A row of each list. JSON has an oid as text. */
export interface SystemRow {
  relations: Record<'oid' | 'schema' | 'name' | 'kind' | 'file' | 'root' | 'denied', string> &
    Required<Pick<Table, 'hasPolicies' | 'hidesRows'>>;
  columns: Owned & { number: number } & Record<'name' | 'typeOid' | 'type', string> &
    Record<'required' | 'generated' | 'alwaysIdentity', boolean>;
  defaults: Owned & { oid: string; number: number; sql: string };
  sequences: { oid: string; name: string };
  dependencies: Record<'class' | 'oid' | 'target' | 'kind', string> & { number: number; call: string | null };
  indexes: Owned & { primary: boolean; plain: boolean; columns: number[] };
  foreignKeys: Owned &
    Record<'columns' | 'references', number[]> &
    Record<'parent' | 'onDelete' | 'onUpdate', string>;
  expressions: Owned & { oid: string };
  triggers: Owned &
    Record<'oid' | 'kind' | 'name', string> & { events: number; always: boolean; body: string | null };
  triggerSums: Owned & { sum: string };
  types: Record<'oid' | 'name' | 'base' | 'category' | 'element', string> &
    Record<'domain' | 'required', boolean> & { defaultSql: string | null };
}

export type SystemRows = { [List in keyof SystemRow]: ColumnarRows<SystemRow[List]> };

const isUsers = (oid: string): string => `${oid} >= ${FIRST_USER_OID}`;

// Asking takes a look-up of each table, and an owner has all rights until some are granted or revoked.
const DENIED = `CASE WHEN usable AND relacl IS NULL AND pg_has_role(relowner, 'USAGE') THEN '' ELSE concat_ws(',', ${[
  'SELECT',
  'UPDATE',
  'DELETE',
  'TRUNCATE',
]
  .map((right) => `CASE WHEN NOT (usable AND has_table_privilege(c.oid, '${right}')) THEN '${right}' END`)
  .join(', ')}) END`;

type Queries = { [List in keyof SystemRow]: [fields: Record<keyof SystemRow[List], string>, rest: string] };

// From PostgreSQL 18 on a constraint may be NOT ENFORCED, and is then never validated. Earlier versions lack the column.
export const IS_ENFORCED = `(convalidated OR to_jsonb(pg_constraint) ->> 'conenforced' IS DISTINCT FROM 'false')`;

const QUERIES: Queries = {
  relations: [
    {
      oid: 'c.oid',
      schema: 'nspname',
      name: 'relname',
      kind: 'relkind',
      file: 'relfilenode',
      root: 'CASE WHEN relispartition THEN pg_partition_root(c.oid)::oid ELSE c.oid END',
      hasPolicies: 'relrowsecurity',
      hidesRows: 'relrowsecurity AND row_security_active(c.oid)',
      denied: DENIED,
    },
    `FROM pg_class c JOIN (SELECT oid, nspname, has_schema_privilege(oid, 'USAGE') AS usable FROM pg_namespace OFFSET 0) n ON n.oid = relnamespace
    WHERE c.oid IN (TABLE tables) ORDER BY nspname, relname`,
  ],
  columns: [
    {
      owner: 'attrelid',
      number: 'attnum',
      name: 'attname',
      typeOid: 'atttypid',
      type: 'format_type(atttypid, atttypmod)',
      required: 'attnotnull',
      generated: "attgenerated <> ''",
      alwaysIdentity: "attidentity = 'a'",
    },
    'FROM columns',
  ],
  // Given its table, pg_get_expr would wait for a lock on it. A default needs none.
  defaults: [
    { oid: 'oid', owner: 'adrelid', number: 'adnum', sql: 'pg_get_expr(adbin, 0)' },
    `FROM pg_attrdef
    WHERE adrelid IN (TABLE tables) AND (adrelid, adnum) NOT IN (SELECT attrelid, attnum FROM columns WHERE attgenerated <> '')`,
  ],
  sequences: [
    { oid: 'c.oid', name: "format('%I.%I', nspname, relname)" },
    `FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE ${isUsers('c.oid')} AND relkind = 'S'`,
  ],
  dependencies: [
    {
      class: 'classid::regclass::text',
      oid: 'objid',
      target: 'refobjid',
      number: 'refobjsubid',
      kind: 'deptype',
      call: "CASE refclassid WHEN 'pg_proc'::regclass THEN refobjid::regproc::text || '()' END",
    },
    `FROM pg_depend WHERE (${isUsers('refobjid')} OR deptype = 'e') AND (
      refclassid = 'pg_proc'::regclass AND classid IN ('pg_constraint'::regclass, 'pg_policy'::regclass, 'pg_trigger'::regclass)
      OR classid = 'pg_attrdef'::regclass AND refclassid = 'pg_class'::regclass AND refobjsubid = 0
      OR classid = 'pg_class'::regclass AND (deptype = 'e' OR deptype = 'i' AND refobjsubid > 0))`,
  ],
  indexes: [
    {
      owner: 'indrelid',
      primary: 'indisprimary',
      plain: 'indexprs IS NULL AND indpred IS NULL AND indisvalid',
      columns: '(indkey::int2[])[0:indnkeyatts - 1]',
    },
    `FROM pg_index WHERE ${isUsers('indrelid')} AND indisunique ORDER BY indexrelid`,
  ],
  foreignKeys: [
    {
      owner: 'conrelid',
      columns: 'conkey',
      parent: 'confrelid',
      references: 'confkey',
      onDelete: 'confdeltype',
      onUpdate: 'confupdtype',
    },
    `FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 AND ${IS_ENFORCED} ORDER BY oid`,
  ],
  expressions: [
    { oid: 'oid', owner: 'conrelid' },
    `FROM pg_constraint WHERE contype = 'c' AND ${isUsers('conrelid')} UNION ALL SELECT oid, polrelid FROM pg_policy`,
  ],
  // Rules are listed with their event as the bit that a trigger would have.
  triggers: [
    {
      oid: 'oid',
      owner: 'tgrelid',
      kind: "'TRIGGER'",
      name: 'tgname',
      events: 'tgtype::int',
      always: "tgenabled = 'A'",
      body: 'NULL',
    },
    `FROM pg_trigger WHERE (NOT tgisinternal OR (tgconstraint = 0 AND tgconstrrelid = 0)) AND tgenabled IN ('O', 'A')
      AND tgname NOT LIKE '${OWN_PREFIX}%'
    UNION ALL
    SELECT oid, ev_class, 'RULE', rulename, CASE ev_type WHEN '2' THEN 16 WHEN '3' THEN 4 ELSE 8 END, ev_enabled = 'A',
      coalesce(substring(pg_get_ruledef(oid) FROM '\\s(DO\\s.*)'), '')
    FROM pg_rewrite WHERE ev_class IN (TABLE tables) AND ev_enabled IN ('O', 'A') ORDER BY kind DESC, name`,
  ],
  triggerSums: [{ owner: 'tgrelid', sum: 'sum(oid::int8)::text' }, 'FROM pg_trigger GROUP BY tgrelid'],
  types: [
    {
      oid: 'oid',
      name: 'typname',
      domain: "typtype = 'd'",
      base: 'typbasetype',
      required: 'typnotnull',
      defaultSql: 'typdefault',
      category: 'typcategory',
      element: 'typelem',
    },
    `FROM pg_type WHERE typrelid = 0 AND oid = ANY (ARRAY(
      WITH RECURSIVE used (oid) AS (
        SELECT atttypid FROM columns UNION SELECT (SELECT greatest(typbasetype, typelem) FROM pg_type t WHERE t.oid = used.oid) FROM used)
      TABLE used))`,
  ],
};

/** In one statement, so that all is of one moment. */
export async function readSystemRows(
  session: SqlRunner,
): Promise<{ rows: SystemRows; searchPath: string[] }> {
  const selected = Object.entries(QUERIES).map(
    ([name, [fields, rest]]) => `${selectColumns<object>(fields, rest)} AS "${name}"`,
  );
  const [{ searchPath, ...read } = { searchPath: [] }] = await session.rows<{ searchPath: string[] }>(`
    WITH tables AS (
      SELECT oid FROM pg_class
      WHERE ${isUsers('oid')} AND relkind IN ('r', 'p') AND relpersistence <> 't' AND relname NOT LIKE '${OWN_PREFIX}%'),
    columns AS (
      SELECT attrelid, attnum, attname, atttypid, atttypmod, attnotnull, attgenerated, attidentity FROM pg_attribute
      WHERE attrelid = ANY (ARRAY(TABLE tables)) AND attnum > 0 AND NOT attisdropped)
    SELECT to_json(current_schemas(false)) AS "searchPath", ${selected.join(', ')}`);
  const rows = Object.entries<Columns<object>>(read).map(([name, columns]) => [
    name,
    new ColumnarRows(columns),
  ]);
  return { rows: Object.fromEntries(rows) as SystemRows, searchPath };
}
