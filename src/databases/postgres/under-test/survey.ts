import type { ScriptRunner } from '../../../contracts/under-test';
import { OWN_PREFIX } from '../../../schema/table';
import type { Result } from '../../../sequelize/driver';
import { FIRST_USER_OID } from '../schema-version';
import { text } from '../values';
import { TOUCHES_SESSION } from './session-code';

export type SurveyRow = Record<'kind' | 'name' | 'body', string>;

/** The volatile functions of the app's that a view or a policy calls. */
const CALLED_BY_READS = `
  SELECT refclassid, refobjid FROM pg_depend
  WHERE classid IN ('pg_rewrite'::regclass, 'pg_policy'::regclass) AND objid >= ${FIRST_USER_OID} AND refclassid = 'pg_proc'::regclass
    AND (SELECT provolatile = 'v' FROM pg_proc WHERE oid = refobjid)`;

/** The views and tables with a policy whose rows cannot be read without calling one of those. */
const RUNNING_CODE = `
  SELECT 'relation' AS kind, relname::text AS name, '' AS body FROM pg_class WHERE oid = ANY (ARRAY(
    WITH RECURSIVE users (class, object) AS (
      ${CALLED_BY_READS}
      UNION
      SELECT 'pg_class'::regclass::oid, CASE classid
        WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = objid AND ev_type = '1')
        WHEN 'pg_policy'::regclass THEN (SELECT polrelid FROM pg_policy WHERE oid = objid) END
      FROM users JOIN pg_depend ON (refclassid, refobjid) = (class, object))
    SELECT object FROM users WHERE class = 'pg_class'::regclass))`;

// Languages 12 and 13 are `internal` and C. The CASE keeps the planner from trying the pattern on its statistics,
// which would take longer than all the rest.
export const SURVEY = `
  SELECT 'constraint' AS kind, condeferred::text AS name, '' AS body FROM pg_constraint WHERE condeferrable
  UNION ALL
  SELECT CASE WHEN prorettype = 'trigger'::regtype THEN 'trigger' ELSE 'function' END, proname::text, prosrc FROM pg_proc
  WHERE oid >= ${FIRST_USER_OID} AND CASE WHEN prolang NOT IN (12, 13) THEN prosrc ~* ${text(TOUCHES_SESSION)}
    AND NOT starts_with(proname, '${OWN_PREFIX}') AND NOT pg_is_other_temp_schema(pronamespace) END
  UNION ALL
  SELECT 'called by reads', '', '' WHERE EXISTS (${CALLED_BY_READS})`;

/** Takes the result of {@link SURVEY}. Few schemas need the rest, and each test would wait for its plan. */
export async function completeSurvey(
  session: ScriptRunner,
  result: Result | undefined,
): Promise<SurveyRow[]> {
  const all = (result?.rows ?? []) as SurveyRow[];
  const rows = all.filter(({ kind }) => kind !== 'called by reads');
  return rows.length === all.length ? rows : [...rows, ...(await session.rows<SurveyRow>(RUNNING_CODE))];
}
