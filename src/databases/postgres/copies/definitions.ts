import type { SqlRunner } from '../../../contracts/sql-runner';
import { OWN_PREFIX } from '../../../schema/table';
import { FIRST_USER_OID } from '../schema-version';

const isNotOurs = (name: string): string => `${name} NOT LIKE '${OWN_PREFIX}%'`;

/** Each gives a name and a definition. */
const OBJECTS = [
  `SELECT CASE relkind WHEN 'S' THEN 'sequence' WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view' WHEN 'c' THEN 'type' ELSE 'table' END || ' ' || label,
     concat_ws('|', relowner, relacl, relrowsecurity, relforcerowsecurity, relpersistence, reloptions, pg_get_expr(relpartbound, oid),
       (SELECT (seqstart, seqincrement, seqmin, seqmax, seqcycle)::text FROM pg_sequence WHERE seqrelid = oid))
   FROM relations`,
  `SELECT format('column %s."%s"', label, attname), concat_ws('|', rank() OVER (PARTITION BY attrelid ORDER BY attnum),
     format_type(atttypid, atttypmod), attnotnull, attidentity, attgenerated, attcollation, attacl, pg_get_expr(adbin, adrelid))
   FROM relations r JOIN pg_attribute ON attrelid = r.oid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
   WHERE attnum > 0 AND NOT attisdropped AND relkind <> 'S'`,
  `SELECT format('constraint "%s" of %s', conname, label), pg_get_constraintdef(c.oid)
   FROM relations r JOIN pg_constraint c ON conrelid = r.oid WHERE conparentid = 0`,
  `SELECT format('index "%s" of %s', i.relname, label), pg_get_indexdef(i.oid)
   FROM relations r JOIN pg_index ON indrelid = r.oid JOIN pg_class i ON i.oid = indexrelid`,
  `SELECT format('trigger "%s" of %s', tgname, label), pg_get_triggerdef(t.oid) || tgenabled::text
   FROM relations r JOIN pg_trigger t ON tgrelid = r.oid WHERE NOT tgisinternal AND ${isNotOurs('tgname')}`,
  `SELECT DISTINCT 'the switching off of foreign keys on ' || label, '' FROM relations r JOIN pg_trigger ON tgrelid = r.oid
   WHERE tgisinternal AND tgenabled = 'D'`,
  `SELECT format('rule "%s" of %s', rulename, label), pg_get_ruledef(w.oid) || ev_enabled::text
   FROM relations r JOIN pg_rewrite w ON ev_class = r.oid`,
  `SELECT format('policy "%s" of %s', polname, label),
     concat_ws('|', polcmd, polpermissive, polroles, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
   FROM relations r JOIN pg_policy ON polrelid = r.oid`,
  `SELECT 'function ' || p.oid::regprocedure, concat_ws('|', proacl, CASE WHEN prokind <> 'a' THEN pg_get_functiondef(p.oid) END)
   FROM pg_proc p JOIN schemas s ON s.oid = pronamespace WHERE p.oid >= ${FIRST_USER_OID} AND ${isNotOurs('proname')}
     AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')`,
  `SELECT 'type ' || t.oid::regtype, concat_ws('|', typbasetype::regtype, typnotnull, typdefault,
     (SELECT string_agg(quote_literal(enumlabel), ',' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid),
     (SELECT string_agg(pg_get_constraintdef(oid), ',' ORDER BY conname) FROM pg_constraint WHERE contypid = t.oid))
   FROM pg_type t JOIN schemas s ON s.oid = typnamespace WHERE t.oid >= ${FIRST_USER_OID} AND typtype IN ('e', 'd', 'r')`,
  `SELECT format('schema "%s"', nspname), nspacl::text FROM schemas`,
  `SELECT format('extension "%s"', extname), extversion FROM pg_extension`,
  `SELECT format('event trigger "%s"', evtname), evtenabled::text FROM pg_event_trigger`,
  `SELECT format('publication "%s"', pubname), '' FROM pg_publication`,
  `SELECT 'large object ' || oid, '' FROM pg_largeobject_metadata`,
  `SELECT format('the database''s setting "%s"', setting), '' FROM pg_db_role_setting, unnest(setconfig) setting
   WHERE setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database())`,
];

/** A refresh gives a materialized view a new file. Copies have their template's. */
const REFRESHES = `SELECT 'the content of ' || label, relfilenode::text FROM relations WHERE relkind = 'm'`;

export async function readDefinitions(session: SqlRunner): Promise<Map<string, string>> {
  const rows = await session.rows<{ name: string; definition: string }>(`
    WITH schemas AS (SELECT * FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND ${isNotOurs('nspname')}),
      relations AS (
        SELECT c.*, format('"%s%s"', nullif(nspname || '.', 'public.'), relname) AS label FROM pg_class c JOIN schemas s ON s.oid = relnamespace
        WHERE relkind NOT IN ('i', 'I') AND ${isNotOurs('relname')})
    SELECT name, coalesce(definition, '') AS definition
    FROM (${[...OBJECTS, REFRESHES].join(' UNION ALL ')}) objects (name, definition)`);
  return new Map(rows.map(({ name, definition }) => [name, definition]));
}
