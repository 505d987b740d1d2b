import type { Table } from '../schema/table';
import type { TableName } from '../sql/statements';
import { unique } from '../support/collections';
import { RoutineCache } from '../trackers/routine-cache';
import type { WriteTransaction } from '../writer/write-transaction';

/** A dump already holds the rows that audit triggers wrote, and loading it has them written again. */
export async function describeTriggerRows(
  { instance, session }: WriteTransaction,
  loaded: Table[],
): Promise<string[]> {
  const catalogue = await instance.catalogues.get(session);
  const tableNamed = (name: TableName): Table | undefined => catalogue.likeliest(name);
  const routines = new RoutineCache(session.dialect);
  for (const table of loaded) await routines.refresh(session, routines.freshnessForTable(table));
  const { finder } = routines;
  const filled = new Set(loaded.map(({ sql }) => sql));
  const writes = loaded.flatMap((table) => finder.onTable(table, 'insert'));
  const messages = finder
    .withConsequences(writes, tableNamed)
    .flatMap(({ cause, name, event, isByTrigger }) => {
      const written = tableNamed(name);
      return written && filled.has(written.sql) && event === 'insert' && isByTrigger
        ? `Besides the rows of the files, "${written.label}" may have got some from ${cause}. To load only those of the files, pass --no-triggers.`
        : [];
    });
  return unique(messages);
}
