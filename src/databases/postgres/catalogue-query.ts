import type { SqlRunner } from '../../contracts/sql-runner';
import { OWN_PREFIX, type Table } from '../../schema/catalogue';
import { FIRST_USER_OID } from './schema-version';

// Each system catalogue is read once, and its rows are joined in JavaScript. A subquery for each table or
// column would take several times as long, and every new process waits for this.

const RIGHTS = ['SELECT', 'UPDATE', 'DELETE', 'TRUNCATE'];

const isUsers = (oid: string): string => `${oid} >= ${FIRST_USER_OID}`;

const QUERIES = {
  relations: `
    SELECT c.oid, nspname AS schema, relname AS name, relkind AS kind, relfilenode AS file,
      CASE WHEN relispartition THEN pg_partition_root(c.oid)::oid ELSE c.oid END AS root,
      relrowsecurity AS "hasPolicies", relrowsecurity AND row_security_active(c.oid) AS "hidesRows",
      concat_ws(',', ${RIGHTS.map((right) => `CASE WHEN NOT (usable AND has_table_privilege(c.oid, '${right}')) THEN '${right}' END`).join(', ')}) AS denied
    FROM pg_class c JOIN (SELECT oid, nspname, has_schema_privilege(oid, 'USAGE') AS usable FROM pg_namespace OFFSET 0) n ON n.oid = relnamespace
    WHERE c.oid IN (TABLE tables) ORDER BY nspname, relname`,
  columns: `
    SELECT attrelid AS owner, attnum AS number, attname AS name, atttypid AS "typeOid", format_type(atttypid, atttypmod) AS type,
      attnotnull AS required, attgenerated <> '' AS generated, attidentity = 'a' AS "alwaysIdentity"
    FROM columns ORDER BY attrelid, attnum`,
  // Given its table, pg_get_expr would wait for a lock on it. A default needs none.
  defaults: `
    SELECT oid, adrelid AS owner, adnum AS number, pg_get_expr(adbin, 0) AS sql FROM pg_attrdef
    WHERE adrelid IN (TABLE tables) AND (adrelid, adnum) NOT IN (SELECT attrelid, attnum FROM columns WHERE attgenerated <> '')`,
  sequences: `
    SELECT c.oid, format('%I.%I', nspname, relname) AS name
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE ${isUsers('c.oid')} AND relkind = 'S'`,
  dependencies: `
    SELECT classid::regclass::text AS class, objid AS oid, refobjid AS target, refobjsubid AS number, deptype AS kind,
      CASE refclassid WHEN 'pg_proc'::regclass THEN refobjid::regproc::text || '()' END AS call
    FROM pg_depend WHERE (${isUsers('refobjid')} OR deptype = 'e') AND (
      refclassid = 'pg_proc'::regclass AND classid IN ('pg_constraint'::regclass, 'pg_policy'::regclass, 'pg_trigger'::regclass)
      OR classid = 'pg_attrdef'::regclass AND refclassid = 'pg_class'::regclass AND refobjsubid = 0
      OR classid = 'pg_class'::regclass AND (deptype = 'e' OR deptype = 'i' AND refobjsubid > 0))`,
  indexes: `
    SELECT indrelid AS owner, indisprimary AS primary, indexprs IS NULL AND indpred IS NULL AND indisvalid AS plain,
      (indkey::int2[])[0:indnkeyatts - 1] AS columns
    FROM pg_index WHERE ${isUsers('indrelid')} AND indisunique ORDER BY indexrelid`,
  foreignKeys: (hasEnforced: boolean) => `
    SELECT conrelid AS owner, conkey AS columns, confrelid AS parent, confkey AS references, confdeltype AS "onDelete", confupdtype AS "onUpdate"
    FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 ${hasEnforced ? 'AND conenforced' : ''} ORDER BY oid`,
  expressions: `
    SELECT oid, conrelid AS owner FROM pg_constraint WHERE contype = 'c' AND ${isUsers('conrelid')}
    UNION ALL SELECT oid, polrelid FROM pg_policy`,
  // Rules are listed with their event as the bit that a trigger would have.
  triggers: `
    SELECT oid, tgrelid AS owner, 'TRIGGER' AS kind, tgname AS name, tgtype::int AS events, tgenabled = 'A' AS always, NULL AS body
    FROM pg_trigger WHERE (NOT tgisinternal OR (tgconstraint = 0 AND tgconstrrelid = 0)) AND tgenabled IN ('O', 'A')
      AND tgname NOT LIKE '${OWN_PREFIX}%'
    UNION ALL
    SELECT oid, ev_class, 'RULE', rulename, CASE ev_type WHEN '2' THEN 16 WHEN '3' THEN 4 ELSE 8 END, ev_enabled = 'A',
      coalesce(substring(pg_get_ruledef(oid) FROM '\\s(DO\\s.*)'), '')
    FROM pg_rewrite WHERE ev_class IN (TABLE tables) AND ev_enabled IN ('O', 'A') ORDER BY kind DESC, name`,
  triggerSums: 'SELECT tgrelid AS owner, sum(oid::int8)::text AS sum FROM pg_trigger GROUP BY tgrelid',
  types: `
    WITH RECURSIVE used (oid) AS (
      SELECT atttypid FROM columns UNION SELECT (SELECT greatest(typbasetype, typelem) FROM pg_type t WHERE t.oid = used.oid) FROM used)
    SELECT oid, typname AS name, typtype = 'd' AS domain, typbasetype AS base, typnotnull AS required,
      typdefault AS "defaultSql", typcategory AS category, typelem AS element
    FROM pg_type WHERE oid = ANY (ARRAY(TABLE used)) AND typrelid = 0`,
};

export const list = (query: string): string => `(SELECT coalesce(json_agg(item), '[]') FROM (${query}) item)`;

interface Owned {
  /** The oid of its table. */
  owner: string;
}

/** JSON has an oid as text. */
export interface SystemRows {
  searchPath: string[];
  relations: (Record<'oid' | 'schema' | 'name' | 'kind' | 'file' | 'root' | 'denied', string> &
    Required<Pick<Table, 'hasPolicies' | 'hidesRows'>>)[];
  columns: (Owned & { number: number } & Record<'name' | 'typeOid' | 'type', string> &
    Record<'required' | 'generated' | 'alwaysIdentity', boolean>)[];
  defaults: (Owned & { oid: string; number: number; sql: string })[];
  sequences: { oid: string; name: string }[];
  dependencies: {
    class: string;
    oid: string;
    target: string;
    number: number;
    kind: string;
    call: string | null;
  }[];
  indexes: (Owned & { primary: boolean; plain: boolean; columns: number[] })[];
  foreignKeys: (Owned &
    Record<'columns' | 'references', number[]> &
    Record<'parent' | 'onDelete' | 'onUpdate', string>)[];
  expressions: (Owned & { oid: string })[];
  triggers: (Owned & {
    oid: string;
    kind: string;
    name: string;
    events: number;
    always: boolean;
    body: string | null;
  })[];
  triggerSums: (Owned & { sum: string })[];
  types: (Record<'oid' | 'name' | 'base' | 'category' | 'element', string> & {
    domain: boolean;
    required: boolean;
    defaultSql: string | null;
  })[];
}

/** In one statement, so that all is of one moment. */
export async function readSystemRows(session: SqlRunner): Promise<SystemRows> {
  // From PostgreSQL 18 on a key may be NOT ENFORCED, and then holds nothing back.
  const hasEnforced = Number(await session.value('SHOW server_version_num')) >= 180000;
  const lists = Object.entries({ ...QUERIES, foreignKeys: QUERIES.foreignKeys(hasEnforced) }).map(
    ([name, query]) => `${list(query)} AS "${name}"`,
  );
  const [rows] = await session.rows<SystemRows>(`
    WITH tables AS (
      SELECT oid FROM pg_class
      WHERE ${isUsers('oid')} AND relkind IN ('r', 'p') AND relpersistence <> 't' AND relname NOT LIKE '${OWN_PREFIX}%'),
    columns AS (
      SELECT attrelid, attnum, attname, atttypid, atttypmod, attnotnull, attgenerated, attidentity FROM pg_attribute
      WHERE attrelid = ANY (ARRAY(TABLE tables)) AND attnum > 0 AND NOT attisdropped)
    SELECT to_json(current_schemas(false)) AS "searchPath", ${lists.join(', ')}`);
  return rows as SystemRows;
}
