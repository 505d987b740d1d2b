import type { Counters } from '../../contracts/counters';
import type { SqlRunner } from '../../contracts/sql-runner';
import { TidyError } from '../../errors';
import type { Table } from '../../schema/table';
import { showCreate } from './settings';

const counted = (tables: readonly Table[]): Table[] =>
  tables.filter(({ columns }) => columns.some(({ counter }) => counter));

/** MySQL 8 caches the counter that information_schema shows; the table's definition is always current. */
async function nextId(session: SqlRunner, table: Table): Promise<bigint> {
  const shown = await showCreate(session, `TABLE ${table.sql}`);
  return BigInt(/^\).*? AUTO_INCREMENT=(\d+)/m.exec(shown['Create Table'] ?? '')?.[1] ?? 1);
}

/** `SETVAL` takes only a literal. It commits nothing, and never goes back. */
async function moveSequence(session: SqlRunner, sequence: string, used: bigint): Promise<void> {
  if (Number(await session.value(`SELECT increment FROM ${sequence}`)) >= 0)
    await session.run(`DO SETVAL(${sequence}, ${used})`);
}

async function advanceSequences(session: SqlRunner, table: Table, floor: number | undefined): Promise<void> {
  for (const { sql, sequence } of table.columns) {
    if (!sequence) continue;
    const highest = await session.value<string | null>(`SELECT CAST(max(${sql}) AS CHAR) FROM ${table.sql}`);
    if (highest) await moveSequence(session, sequence, BigInt(highest));
    if (floor !== undefined) await moveSequence(session, sequence, BigInt(floor - 1));
  }
}

/** Setting a counter is DDL, which commits. */
export const mysqlCounters: Counters = {
  async advance(session, tables, floor) {
    for (const table of tables) await advanceSequences(session, table, floor);
    // An explicit id moves the counter by itself.
    if (floor === undefined) return undefined;
    return async () => {
      for (const table of counted(tables)) {
        if ((await nextId(session, table)) < floor)
          await session.run(`ALTER TABLE ${table.sql} AUTO_INCREMENT = ${floor}`);
      }
    };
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
  async reserve(session, table, { sequence }, highest) {
    if (sequence) return moveSequence(session, sequence, highest).then(() => undefined);
    const next = await nextId(session, table);
    return next > highest ? undefined : highest + 1n;
  },
};
