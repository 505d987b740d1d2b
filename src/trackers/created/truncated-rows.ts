import type { NameScope } from '../../contracts/catalogue-reader';
import { reachedFrom } from '../../schema/cascades';
import type { Catalogue } from '../../schema/catalogue';
import type { Table } from '../../schema/table';
import type { Session } from '../../session/session';
import { transact } from '../../session/transact';
import { hasKeywords, readTableName, type Statement } from '../../sql/statements';
import { splitAt } from '../../sql/tokens';
import { unique } from '../../support/collections';
import { qualify } from './name-scopes';
import type { Records } from './records';

/** The tables that a `TRUNCATE` names, and with `CASCADE` those that refer to them. */
export function truncatedTables(statement: Statement, catalogue: Catalogue, scope: NameScope): Table[] {
  const named = splitAt(statement.tokens.slice(1), ',').flatMap((part) => {
    const start = part.findIndex(({ keyword }) => keyword !== 'TABLE' && keyword !== 'ONLY');
    return catalogue.likeliest(qualify(readTableName(part, start, statement.syntax)[0], scope)) ?? [];
  });
  return unique(
    hasKeywords(statement, 'CASCADE')
      ? named.flatMap((table) => [table, ...reachedFrom(table, () => true)])
      : named,
  );
}

/** Those that hold more rows than the test created. `TRUNCATE` reports no count, so this has to be asked before it. */
export async function holdingOtherRows(
  session: Session,
  tables: Table[],
  records: Records,
): Promise<Table[]> {
  const found: Table[] = [];
  const { transactions } = session.dialect;
  for (const table of tables) {
    const read = (): Promise<unknown[]> =>
      session.rows(`SELECT 1 FROM ${table.from} LIMIT 1 OFFSET ${records.keysOf(table).count}`);
    // A rollback lets go of the read's lock, with which two that truncate at once would deadlock.
    const reading = session.inTransaction && transactions.guard ? transact(session, read, 'discard') : read();
    const rows = await reading.catch((error: Error) =>
      session.dialect.classifyError(error) === 'privilege' ? [] : Promise.reject(error),
    );
    if (rows.length > 0) found.push(table);
  }
  return found;
}
