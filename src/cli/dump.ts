import { type DumpOptions, dump as dumpTables } from '../fixtures/dump/dump-fixtures';
import { instanceStateOf } from '../instance-state-of';
import { type DatabaseFlags, withDatabase } from './open-database';
import { printSummary, progress, rowsInTables } from './terminal';

export function dump(folder: string, flags: DatabaseFlags & DumpOptions): Promise<void> {
  return withDatabase(flags, async (db) => {
    const counts = await dumpTables(instanceStateOf('dump', db), folder, flags, (table, rows) =>
      progress.show(`Dumping ${table}: ${rows} rows`),
    );
    printSummary(counts, `Dumped ${rowsInTables(counts, 'from')} to ${folder}.`);
  });
}
