import type { Deleting } from '../../contracts/deleting';
import { OWN_PREFIX, withPartitions } from '../../schema/table';
import type { Connection } from '../../sequelize/internals';
import { filesOf, triggerChecksumOf } from './catalogue';
import { emptyTables } from './emptying';
import { sqlStateOf } from './errors';
import { asOneStatement } from './one-statement';
import { text } from './values';

const deleteRows: Deleting['deleteRows'] = ({ table, condition }) => [
  `DELETE FROM ${table.from} WHERE ${condition}`,
];

/** Plain SQL has no RAISE, and a DO block would have to be compiled each time. */
const failIf = (condition: string): string => `SELECT 1 / (NOT (${condition}))::int`;

/**
 * A guard of ours or a value (22), a constraint (23), the kept plan (26, 0A), a name or right (3F, 42), a race (40)
 * or a trigger (P0). The checked delete gets past these, or says which table is at fault.
 */
const NEEDS_CHECKS = /^(22|23|26|0A|3F|42|40|P0)/;

/** Planning the check takes longer than running it, so each connection keeps the plan. */
const CHECK = `${OWN_PREFIX}_same_tables`;
const FILES = '(SELECT coalesce(sum(pg_relation_filenode(oid)::int8), 0) FROM unnest($4) AS oid)';
const checkers = new WeakSet<Connection>();

/** Statements sent in one text form one transaction by themselves. */
const deleteQuickly: Deleting['deleteQuickly'] = async (session, steps, { tables, deadline }) => {
  const { connection } = session;
  if (!checkers.has(connection)) {
    checkers.add(connection);
    await session
      .run(
        `PREPARE ${CHECK} (regclass[], oid[], int8, oid[], int8) AS ${failIf(`$1::oid[] <> $2 OR ${triggerChecksumOf('= ANY ($2)')} <> $3 OR ${FILES} <> $5`)}`,
      )
      .catch((error: unknown) => {
        // Behind a pooler, another client may have prepared it on this server connection.
        if (sqlStateOf(error) !== '42P05') throw error;
      });
  }
  const names = tables.map(({ sql }) => `"${sql.replace(/["\\]/g, '\\$&')}"`);
  const triggerChecksum = tables.reduce((sum, table) => sum + BigInt(table.triggerChecksum ?? 0), 0n);
  const files = tables.flatMap((table) => [...filesOf(table)]);
  const fileSum = files.reduce((sum, [, file]) => sum + Number(file), 0);
  const guarded = steps.some((step) => step.mustFindNothing.length > 0);
  try {
    await session.script([
      // At this level, a cascade that meets a row too new for the guards to have seen fails instead.
      ...(guarded ? ['SET TRANSACTION ISOLATION LEVEL REPEATABLE READ'] : []),
      `SET LOCAL lock_timeout = ${deadline.remaining}`,
      'SET LOCAL synchronous_commit = off',
      // A query that a policy would filter fails instead.
      'SET LOCAL row_security = off',
      `EXECUTE ${CHECK} (${text(`{${names.join(',')}}`)}, '{${tables.map(({ identity }) => identity).join(',')}}', ${triggerChecksum}, '{${files.map(([oid]) => oid).join(',')}}', ${fileSum})`,
      ...steps.flatMap(({ mustFindNothing, rows }) => [
        ...mustFindNothing.map((query) => failIf(`EXISTS (${query})`)),
        ...asOneStatement(rows.flatMap(deleteRows)),
      ]),
    ]);
    return 'done';
  } catch (error) {
    // The app, or a connection pooler, has dropped the plan.
    if (sqlStateOf(error) === '26000') checkers.delete(connection);
    if (NEEDS_CHECKS.test(sqlStateOf(error))) return 'needs checks';
    throw error;
  }
};

export const postgresDeleting: Deleting = {
  deleteRows,
  deleteCopies: ({ from }, condition, count) =>
    `DELETE FROM ${from} WHERE (tableoid, ctid) IN (SELECT tableoid, ctid FROM ${from} WHERE ${condition} ORDER BY ctid DESC LIMIT ${count})`,
  lockRows: (session, { table, condition }) =>
    session.run(`SELECT count(*) FROM (SELECT FROM ${table.from} WHERE ${condition} FOR UPDATE) locked`),
  async deletedSoFar(session, table) {
    const counts = withPartitions(table).map(
      ({ identity }) => `pg_stat_get_xact_tuples_deleted(${identity})`,
    );
    const count = await session.value(
      `SELECT (${counts.join(' + ')})::text WHERE current_setting('track_counts')::bool`,
    );
    return count === undefined ? undefined : Number(count);
  },
  deleteQuickly,
  emptyTables,
  dropTables: (tables) => `DROP TABLE ${tables.map(({ sql }) => sql).join(', ')}`,
};
