import type { RoutineReader } from '../../contracts/catalogue-reader';
import type { Routine } from '../../schema/hidden-writes';
import { OWN_PREFIX } from '../../schema/table';
import { FIRST_USER_OID, versionOf } from './schema-version';

/** Trigger functions in C that are known to touch only their own row. */
const SET_OWN_ROW = 'moddatetime,autoinc,insert_username,triggered_change_notification,check_primary_key';

// Of an extension's functions only the volatile ones can write, and of those in C only triggers and dblink's do.
const FUNCTIONS = `
  SELECT 'function' AS kind, nspname AS schema, proname AS name,
    CASE WHEN lanname = 'sql' AND prosrc = '' THEN substring(pg_get_functiondef(p.oid) FROM '\\n((?:BEGIN ATOMIC|RETURN ).*)')
      WHEN lanname IN ('sql', 'plpgsql') THEN prosrc END AS body
  FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace JOIN pg_language l ON l.oid = prolang
  WHERE p.oid >= ${FIRST_USER_OID} AND proname NOT LIKE '${OWN_PREFIX}%' AND CASE
    WHEN lanname IN ('c', 'internal') THEN proname IN ('dblink', 'dblink_exec', 'dblink_send_query')
      OR (prorettype IN ('trigger'::regtype, 'event_trigger'::regtype) AND proname <> ALL ('{${SET_OWN_ROW}}'))
    ELSE provolatile = 'v' OR (lanname IN ('sql', 'plpgsql')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')) END`;

// From the dependencies, since pg_get_viewdef would wait for a lock on each table of the view.
const VIEWS = `
  SELECT CASE relkind WHEN 'm' THEN 'materialized view' ELSE 'view' END, nspname, relname, coalesce((
    SELECT string_agg(CASE refclassid WHEN 'pg_proc'::regclass THEN refobjid::regproc::text || '()' ELSE 'FROM ' || refobjid::regclass::text END, '; ')
    FROM pg_depend WHERE classid = 'pg_rewrite'::regclass AND objid = r.oid AND refclassid IN ('pg_proc'::regclass, 'pg_class'::regclass)), '')
  FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class JOIN pg_namespace n ON n.oid = relnamespace
  WHERE r.oid >= ${FIRST_USER_OID} AND ev_type = '1'`;

const EVENT_TRIGGERS = `SELECT 'event trigger', NULL, evtname, evtfoid::regproc::text || '()' FROM pg_event_trigger WHERE evtenabled <> 'D'`;

export const postgresRoutines: RoutineReader = {
  async version(session) {
    const parts = ['pg_proc', 'pg_rewrite', 'pg_event_trigger'].map((catalogue) =>
      versionOf(catalogue, 'oid'),
    );
    return (await session.value(`SELECT concat_ws('/', ${parts.join(', ')})`)) ?? '';
  },

  async read(session) {
    const rows = await session.rows<Routine>([FUNCTIONS, VIEWS, EVENT_TRIGGERS].join(' UNION ALL '));
    return rows.map((row) => ({ ...row, body: row.body ?? undefined }));
  },
};
