import type { ConstraintReader, TableConstraints } from '../../contracts/constraints';
import { OWN_PREFIX } from '../../schema/table';
import { text } from './values';

const list = (query: string): string => `(SELECT coalesce(json_agg(item), '[]') FROM (${query}) item)`;

/** Each column with its type, and with each type that lies beneath a domain. */
const LAYERS = `
  SELECT attname, atttypid AS type, atttypmod AS modifier FROM pg_attribute, own WHERE attrelid = own.oid AND attnum > 0 AND NOT attisdropped
  UNION ALL SELECT attname, typbasetype, typtypmod FROM layers JOIN pg_type t ON t.oid = type WHERE typtype = 'd'`;

// A row must also fit into one of the partitions.
const CHECKS = `
  SELECT conname::text AS name, pg_get_expr(conbin, conrelid) AS sql, NULL AS column FROM pg_constraint, own WHERE conrelid = own.oid AND contype = 'c'
  UNION ALL SELECT conname, pg_get_expr(conbin, 0), attname FROM layers JOIN pg_constraint ON contypid = type WHERE contype = 'c'
  UNION ALL SELECT 'partition', string_agg(coalesce(pg_get_partition_constraintdef(relid), 'true'), ' OR '), NULL
    FROM own, pg_partition_tree(own.oid) WHERE isleaf AND level > 0 HAVING count(*) > 0`;

const UNIQUES = `
  SELECT relname AS name, pg_get_expr(indpred, indrelid) AS where,
    ARRAY(SELECT pg_get_indexdef(indexrelid, position, false) FROM generate_series(1, indnkeyatts) position) AS terms
  FROM own, pg_index JOIN pg_class c ON c.oid = indexrelid WHERE indrelid = own.oid AND indisunique ORDER BY indexrelid`;

const TYPES = `
  SELECT attname AS column, format_type(type, modifier) AS base,
    EXISTS (SELECT FROM layers above JOIN pg_type d ON d.oid = above.type WHERE above.attname = layers.attname AND d.typnotnull) AS "isRequired",
    (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = type) AS labels
  FROM layers JOIN pg_type t ON t.oid = type WHERE typtype <> 'd'`;

// The bits of tgtype are ROW, BEFORE and INSERT.
const TRIGGERS = `
  SELECT CASE lanname WHEN 'plpgsql' THEN prosrc END AS body, encode(tgargs, 'escape') AS arguments
  FROM own, pg_trigger JOIN pg_proc p ON p.oid = tgfoid JOIN pg_language l ON l.oid = prolang
  WHERE tgrelid = ANY (own.oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(own.oid)))
    AND tgtype & 7 = 7 AND tgenabled IN ('O', 'A') AND tgname NOT LIKE '${OWN_PREFIX}%'`;

export const postgresConstraints: ConstraintReader = async (session, table) => {
  const sql = `
    WITH RECURSIVE own AS (SELECT ${text(table.sql)}::regclass::oid AS oid), layers AS (${LAYERS})
    SELECT json_strip_nulls(json_build_object(
      'checks', ${list(CHECKS)}, 'uniques', ${list(UNIQUES)}, 'types', ${list(TYPES)}, 'triggers', ${list(TRIGGERS)}))::text`;
  return JSON.parse((await session.value(sql)) ?? '') as TableConstraints;
};
