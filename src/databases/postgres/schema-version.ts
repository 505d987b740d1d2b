// Everything that initdb creates has a lower oid.
export const FIRST_USER_OID = 16384;

/** DDL writes new versions of a catalogue's rows, and a version carries the id of the transaction that wrote it. */
export const versionOf = (catalogue: string, oid: string, condition = 'true'): string =>
  `(SELECT count(*) || '.' || coalesce(sum(hashtext(xmin::text || ctid::text)), 0) FROM ${catalogue} WHERE ${oid} >= ${FIRST_USER_OID} AND ${condition})`;

/** Refreshing a materialized view or making a temporary table changes the catalogues too, and nothing that we read. */
const isLasting = (kinds: string): string => `relkind IN (${kinds}) AND relpersistence <> 't'`;
const ofTables = (catalogue: string, relation: string, condition = 'true'): string =>
  versionOf(catalogue, relation, `${condition} AND ${relation} = ANY (ARRAY(TABLE tables))`);

export const SCHEMA_VERSION = `WITH tables AS (SELECT oid FROM pg_class WHERE oid >= ${FIRST_USER_OID} AND ${isLasting("'r', 'p'")})
  SELECT concat_ws('/', current_user, current_schemas(false), ${[
    versionOf('pg_class', 'oid', isLasting("'r', 'p', 'S'")),
    ofTables('pg_attribute', 'attrelid', 'attnum > 0'),
    ofTables('pg_index', 'indrelid'),
    versionOf('pg_constraint', 'oid'),
    versionOf('pg_policy', 'oid'),
    versionOf('pg_attrdef', 'oid'),
    // An undo turns triggers and rules off and on again, which changes nothing.
    `(SELECT sum(hashtext(oid || tgname || tgenabled::text || tgfoid)) FROM pg_trigger)`,
    `(SELECT sum(hashtext(oid || ev_enabled::text)) FROM pg_rewrite WHERE oid >= ${FIRST_USER_OID})`,
    versionOf('pg_namespace', 'oid', "nspname !~ '^pg_'"),
  ].join(', ')})`;
