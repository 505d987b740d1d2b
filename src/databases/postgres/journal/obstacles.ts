import { TidyError } from '../../../errors';
import type { Session } from '../../../session/session';
import { DEPENDENT_ROW_ADVICE } from '../../shared/journal';
import { IS_ENFORCED } from '../catalogue-query';
import { writtenHere } from '../event-triggers';
import { type Switch, switchOf } from '../triggers';
import { type ChangedRelation, operationsFor } from './undo-statement';

/** Something in the schema that would refuse or see the undo, and the DDL that takes it away and puts it back. */
export interface Obstacle extends Switch {
  /** For a `NOT VALID` foreign key, which is put back unchecked: a query for the `child` rows that have no parent. */
  orphans?: string | null;
}

const oidsOf = (all: ChangedRelation[]): string =>
  `'{${all.flatMap(({ relation, table }) => [relation.identity, table.identity]).join(',')}}'::oid[]`;

const keyColumns = (template: string): string => `(
  SELECT string_agg(format('${template}', own.attname, other.attname), ' AND ') FROM unnest(conkey, confkey) AS pair (own, other)
  JOIN pg_attribute own ON own.attrelid = conrelid AND own.attnum = pair.own
  JOIN pg_attribute other ON other.attrelid = confrelid AND other.attnum = pair.other)`;

/** The app's triggers and rules that the undo would fire. */
export const triggersInTheWay = (all: ChangedRelation[], rebuild: boolean): Obstacle[] =>
  all.flatMap((one) =>
    one.relation.triggers
      .filter(({ events }) => operationsFor(one, rebuild).some((operation) => events.includes(operation)))
      .map(({ sql }) => switchOf(one.relation.sql, sql)),
  );

/**
 * `NOT VALID` constraints, which an earlier row need not meet, and with `rebuild` all foreign keys into these tables.
 * Also the lack of a replica identity, with which a published table refuses deletes.
 */
export function constraintsInTheWay(
  session: Session,
  all: ChangedRelation[],
  rebuild: boolean,
): Promise<Obstacle[]> {
  const restored = all.filter(({ actions }) => actions !== 'I');
  return session.rows(`
    WITH RECURSIVE family (member) AS (
      SELECT unnest(${oidsOf(restored)}) UNION SELECT inhparent FROM pg_inherits JOIN family ON inhrelid = member),
    types (type) AS (
      SELECT atttypid FROM pg_attribute JOIN family ON attrelid = member
      UNION SELECT unnest(ARRAY[typbasetype, typelem]) FROM pg_type JOIN types ON oid = type)
    SELECT oid, format('ALTER %s DROP CONSTRAINT %I', holder, conname) AS remove,
      format('ALTER %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON %4$s IS %5$L', holder, conname,
        pg_get_constraintdef(oid), regexp_replace(holder, '^TABLE ', ''), obj_description(oid, 'pg_constraint')) AS restore,
      CASE WHEN contype = 'f' AND NOT convalidated THEN format('%s child WHERE %s AND NOT EXISTS (SELECT FROM %s parent WHERE %s)',
        conrelid::regclass, ${keyColumns('child.%I IS NOT NULL')}, confrelid::regclass, ${keyColumns('child.%I = parent.%I')}) END AS orphans
    FROM pg_constraint, LATERAL (SELECT CASE conrelid WHEN 0 THEN 'DOMAIN ' || contypid::regtype ELSE 'TABLE ' || conrelid::regclass END) named (holder)
    WHERE conparentid = 0 AND coninhcount = 0 AND ${IS_ENFORCED}
      AND (NOT convalidated AND (conrelid IN (TABLE family) OR contypid IN (TABLE types))
        OR ${rebuild} AND contype = 'f' AND confrelid = ANY (${oidsOf(all)}))
    UNION ALL
    SELECT oid, format('ALTER TABLE %s REPLICA IDENTITY FULL', oid::regclass),
      format('ALTER TABLE %s REPLICA IDENTITY %s', oid::regclass, CASE relreplident WHEN 'd' THEN 'DEFAULT' ELSE 'NOTHING' END), NULL
    FROM pg_class WHERE oid = ANY (${oidsOf(all)}) AND relkind = 'r' AND EXISTS (SELECT FROM pg_publication)
      AND (relreplident = 'n' OR relreplident = 'd' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary AND indimmediate))
    ORDER BY 1`);
}

/** Notes the rows that have no parent now. The result throws if the undo has since taken the parent of another. */
export async function guardOrphans(session: Session, obstacles: Obstacle[]): Promise<() => Promise<void>> {
  const place = `child.tableoid || ':' || child.ctid`;
  const checks: string[] = [];
  for (const { orphans } of obstacles) {
    if (!orphans) continue;
    const known = await session.value(`SELECT ARRAY(SELECT ${place} FROM ${orphans})::text`);
    checks.push(`SELECT child.tableoid::regclass::text FROM ${orphans} AND NOT ${writtenHere('child')}
      AND ${place} <> ALL (${session.dialect.values.text(known ?? '{}')}::text[]) LIMIT 1`);
  }
  return async () => {
    for (const check of checks) {
      const table = await session.value(check);
      if (table === undefined) continue;
      throw new TidyError(
        'ROW_REFERENCED',
        `A row of ${table} that the test did not write depends on one that it did. ${DEPENDENT_ROW_ADVICE}`,
      );
    }
  };
}
