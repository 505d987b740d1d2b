import type { Restore, SqlRunner } from '../../contracts/sql-runner';
import { restoring } from '../../session/transact';

/** The `sql_mode` under which whatever a table holds can be written again. */
export const LENIENT_MODE = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES';

/** The default of `sql_select_limit`. */
export const NO_SELECT_LIMIT = '18446744073709551615';

/** Without it, MySQL shows the counters of up to a day ago. MariaDB has no such setting, and runs only the first part. */
export const SHOW_CURRENT_COUNTERS = 'SET sql_notes = 1 /*!80003 , information_schema_stats_expiry = 0 */';

/** What follows `SET`. */
export const assignmentsOf = (values: Record<string, number>): string =>
  Object.entries(values)
    .map((pair) => pair.join(' = '))
    .join(', ');

/** The earlier values wait in user variables, which saves a round trip to read them. Calls that nest need a `slot` each. */
export async function setVariables(
  session: SqlRunner,
  values: Record<string, number | string>,
  slot = '',
): Promise<Restore> {
  const set = (assign: (name: string, value: number | string) => string): Promise<unknown> =>
    session.run(
      `SET ${Object.entries(values)
        .map(([name, value]) => assign(name, value))
        .join(', ')}`,
    );
  await set((name, value) => `@tidy_${slot}${name} = @@session.${name}, SESSION ${name} = ${value}`);
  return () => set((name) => `SESSION ${name} = @tidy_${slot}${name}, @tidy_${slot}${name} = NULL`);
}

/** The server counts in whole seconds. A few milliseconds spent so far should not cost one of them. */
export function lockTimeouts(milliseconds: number): Record<string, number> {
  const seconds = Math.max(1, Math.floor((milliseconds + 100) / 1000));
  return { innodb_lock_wait_timeout: seconds, lock_wait_timeout: seconds };
}

/** What `SHOW CREATE` tells depends on `sql_mode`: some modes leave out the counter, and others change the quotes. */
export async function showCreate(session: SqlRunner, object: string): Promise<Record<string, string>> {
  const [row = {}] = await restoring(await setVariables(session, { sql_mode: "''" }, 'shown_'), () =>
    session.rows<Record<string, string>>(`SHOW CREATE ${object}`),
  );
  return row;
}
