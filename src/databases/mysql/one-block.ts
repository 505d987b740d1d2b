import type { SqlRunner } from '../../contracts/sql-runner';
import { errorNumberOf } from './errors';
import { isMariadbServer } from './server';
import { assignmentsOf } from './settings';

/** It must fit a packet. */
const LONGEST_BLOCK = 2 ** 20;

/**
 * A foreign key (1217, 1451), a race (1020, 1213), a changed schema (1054, 1146), a right (1142, 1143),
 * a trigger or a guard (1644), or a `sql_mode` that has another syntax for blocks (1064).
 */
const NEEDS_CHECKS = new Set([1217, 1451, 1020, 1213, 1054, 1146, 1142, 1143, 1644, 1064]);

/** For a transaction that took its chances, and has been rolled back if it failed. */
export const outcomeOf = (attempt: Promise<unknown>): Promise<'done' | 'needs checks'> =>
  attempt.then(
    () => 'done',
    (error: Error) => (NEEDS_CHECKS.has(errorNumberOf(error)) ? 'needs checks' : Promise.reject(error)),
  );

interface BlockOptions {
  /** Each is all that follows `FROM`. If one selects a row after the statements, the block fails. */
  mustFindNothing?: string[];
  /** Session variables, for the block alone. */
  settings?: Record<string, number>;
}

/** `SELECT … INTO` locks nothing, where the same test in an `IF` would wait for other transactions. */
const guardOf = (sources: string[]): string =>
  `SELECT ${sources.map((source) => `EXISTS (SELECT 1 FROM ${source})`).join(' OR ')} INTO tidy_found;
  IF tidy_found THEN SIGNAL SQLSTATE '45000'; END IF`;

/** The drivers wait for each statement, but MariaDB takes a whole transaction as one. Undefined where that cannot be. */
export async function asOneBlock(
  session: SqlRunner,
  statements: string[],
  { mustFindNothing = [], settings = {} }: BlockOptions,
): Promise<string | undefined> {
  const body = [...statements, ...(mustFindNothing.length > 0 ? [guardOf(mustFindNothing)] : [])].join('; ');
  if (body.length > LONGEST_BLOCK || !(await isMariadbServer(session))) return undefined;
  const assignments = assignmentsOf(settings);
  return `${assignments && `SET STATEMENT ${assignments} FOR `}BEGIN NOT ATOMIC
    DECLARE tidy_found BOOL;
    DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN ROLLBACK; RESIGNAL; END;
    START TRANSACTION; ${body}; COMMIT;
  END`;
}
