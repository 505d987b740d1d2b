import { OWN_PREFIX } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { transact, withLockTimeout } from '../../../session/transact';
import type { TableName } from '../../../sql/statements';
import { Deadline } from '../../../support/clock';
import { isReadOnlyRefusal, sqlStateOf } from '../errors';
import { pastEventTriggers } from '../event-triggers';
import { FIRST_USER_OID } from '../schema-version';
import { text } from '../values';
import type { JournalObjects } from './definitions';

export const ROW_TRIGGER = `${OWN_PREFIX}_rows`;
const TRUNCATE_TRIGGER = `${OWN_PREFIX}_truncate`;

/** While this stays the same, no table has been made. */
export const NEWEST_RELATION = '(SELECT max(oid)::text FROM pg_class)';

/** A table that lacks our triggers, or on which they do not always fire. */
export interface UnwatchedTable {
  oid: string;
  name: string;
  /** The names by which a write reaches it: its own, and those of the tables that it is a partition of. */
  writtenAs: string[];
  hasTriggers: boolean;
  owned: boolean;
  /** This role may put triggers on it. */
  allowed: boolean;
  writable: boolean;
}

export const findUnwatchedTables = (session: Session): Promise<UnwatchedTable[]> =>
  session.rows(`
    SELECT oid, name, "writtenAs", states IS NOT NULL AS "hasTriggers", owned, usable AND allowed AS allowed, usable AND writable AS writable FROM (
      SELECT c.oid::text, format('%I.%I', nspname, relname) AS name, pg_has_role(relowner, 'USAGE') AS owned,
        to_json(CASE WHEN relispartition THEN ARRAY(SELECT relname FROM pg_class WHERE oid = ANY (ARRAY(SELECT pg_partition_ancestors(c.oid)::oid)))
          ELSE ARRAY[relname] END) AS "writtenAs",
        has_schema_privilege(n.oid, 'USAGE') AS usable, has_table_privilege(c.oid, 'TRIGGER') AS allowed,
        has_table_privilege(c.oid, 'DELETE, TRUNCATE') OR has_any_column_privilege(c.oid, 'INSERT, UPDATE') AS writable,
        (SELECT json_agg(tgenabled) FROM pg_trigger WHERE tgrelid = c.oid AND tgname IN ('${ROW_TRIGGER}', '${TRUNCATE_TRIGGER}')) AS states
      FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
      WHERE c.oid >= ${FIRST_USER_OID} AND relkind = 'r' AND relpersistence <> 't' AND relname NOT LIKE '${OWN_PREFIX}%'
        AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
    ) tables WHERE allowed IS NOT NULL AND (states IS NULL OR (owned AND states::text <> '["A", "A"]')) ORDER BY oid::oid`);

export const hasOwnTriggers = (oid: string): string =>
  `EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ${oid} AND tgname = '${ROW_TRIGGER}')`;

/** A quick condition: whatever has one of these names is a plain table on which both triggers always fire. */
export const areWatched = (tables: TableName[]): string =>
  tables.length === 0
    ? 'true'
    : `NOT EXISTS (SELECT FROM pg_class c WHERE relname IN (${tables.map(({ name }) => text(name)).join(', ')}) AND (relkind <> 'r' OR relhassubclass OR
        (SELECT count(*) FROM pg_trigger WHERE tgrelid = c.oid AND tgname IN ('${ROW_TRIGGER}', '${TRUNCATE_TRIGGER}') AND tgenabled = 'A') < 2))`;

export const watchStatements = (
  { record }: JournalObjects,
  { name, hasTriggers, owned }: UnwatchedTable,
): string[] => [
  ...(hasTriggers
    ? []
    : [
        `CREATE TRIGGER ${ROW_TRIGGER} AFTER INSERT OR UPDATE OR DELETE ON ${name} FOR EACH ROW EXECUTE FUNCTION ${record}()`,
        `CREATE TRIGGER ${TRUNCATE_TRIGGER} BEFORE TRUNCATE ON ${name} EXECUTE FUNCTION ${record}()`,
      ]),
  // So that they fire under session_replication_role = replica too.
  ...(owned
    ? [
        `ALTER TABLE ONLY ${name} ENABLE ALWAYS TRIGGER ${ROW_TRIGGER}, ENABLE ALWAYS TRIGGER ${TRUNCATE_TRIGGER}`,
      ]
    : []),
];

/** Since the tables were listed, another connection has dropped one or its schema, made it anew, or put the triggers on. */
export const lostRaceForTable = (error: unknown): boolean =>
  /^(42P01|3F000|42710|42704)$/.test(sqlStateOf(error));

/** Milliseconds. The lock's holder may itself be waiting for the statement that comes after ours. */
const PATIENCE_TO_TURN_ON = 200;

/** Another transaction has it locked, or this one has deferred checks pending on it. */
const isBusy = (error: unknown): boolean => /^(55P03|40P01|55006)$/.test(sqlStateOf(error));

/**
 * Works in the app's transaction too, since a table that it has just made is visible nowhere else. One table at
 * a time: to hold one lock while waiting for another could deadlock with the app's DDL on other connections.
 * Triggers that cannot be turned on again now are left to the undo, which warns of them.
 */
export async function watchOneByOne(
  session: Session,
  objects: JournalObjects,
  tables: UnwatchedTable[],
): Promise<void> {
  const logged = session.inTransaction ? 'leave' : 'remove';
  async function watchEach(some: UnwatchedTable[]): Promise<void> {
    for (const table of some) {
      const watch = (): Promise<void> => session.script(watchStatements(objects, table));
      await transact(session, () => pastEventTriggers(session, watch, { logged })).catch((error: unknown) => {
        if (!lostRaceForTable(error) && !isReadOnlyRefusal(error) && !(table.hasTriggers && isBusy(error)))
          throw error;
      });
    }
  }
  await watchEach(tables.filter(({ hasTriggers }) => !hasTriggers));
  const switched = tables.filter(({ hasTriggers }) => hasTriggers);
  if (switched.length > 0)
    await withLockTimeout(session, new Deadline(PATIENCE_TO_TURN_ON), () => watchEach(switched));
}
