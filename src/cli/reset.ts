import { resetDatabase } from '../tables/reset-database';
import { approve, type DatabaseFlags, withDatabase } from './open-database';
import { printSummary, progress, rowsInTables } from './terminal';

export function reset(
  flags: DatabaseFlags & { except?: string[]; restartIds?: boolean; triggers: boolean },
): Promise<void> {
  const { except, restartIds, triggers, dangerouslyAllowAnyDatabase } = flags;
  return withDatabase(flags, async (db) => {
    await approve(
      db,
      'reset',
      flags,
      (name) => `empty every table in ${name}${except ? ` but ${except.join(', ')}` : ''}`,
    );
    progress.show('Emptying the tables', true);
    const counts = await resetDatabase(db, { except, restartIds, triggers, dangerouslyAllowAnyDatabase });
    printSummary(counts, `Removed ${rowsInTables(counts, 'from')}.`);
  });
}
