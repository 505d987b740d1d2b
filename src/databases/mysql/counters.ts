import type { Counters } from '../../contracts/counters';
import type { SqlRunner } from '../../contracts/sql-runner';
import { TidyError } from '../../errors';
import type { Table } from '../../schema/catalogue';

const counted = (tables: readonly Table[]): Table[] =>
  tables.filter(({ columns }) => columns.some(({ counter }) => counter));

/** MySQL 8 caches the counter that information_schema shows; the table's definition is always current. */
async function nextId(session: SqlRunner, table: Table): Promise<bigint> {
  const [row] = await session.rows<Record<string, string>>(`SHOW CREATE TABLE ${table.sql}`);
  return BigInt(/^\).*? AUTO_INCREMENT=(\d+)/m.exec(row?.['Create Table'] ?? '')?.[1] ?? 1);
}

/** Setting a counter is DDL, which commits. */
export const mysqlCounters: Counters = {
  advance(session, tables, floor) {
    // An explicit id moves the counter by itself.
    if (floor === undefined) return Promise.resolve();
    return Promise.resolve(async () => {
      for (const table of counted(tables)) {
        if ((await nextId(session, table)) < floor)
          await session.run(`ALTER TABLE ${table.sql} AUTO_INCREMENT = ${floor}`);
      }
    });
  },
  restartCommits: true,
  async restart(session, tables) {
    // The server raises a value that is too low to the one after the highest id.
    if (!session.isVirtual)
      await session.script(counted(tables).map(({ sql }) => `ALTER TABLE ${sql} AUTO_INCREMENT = 1`));
  },
  checkRestartInTransaction() {
    throw new TidyError(
      'IMPLICIT_COMMIT',
      'On MySQL, restartIds would commit options.transaction. Use one or the other.',
    );
  },
  async draw(session, table, _column, count) {
    const next = await nextId(session, table);
    return Array.from({ length: count }, (_, index) => next + BigInt(index));
  },
  async reserve(session, table, _column, highest) {
    const next = await nextId(session, table);
    return next > highest ? undefined : highest + 1n;
  },
};
