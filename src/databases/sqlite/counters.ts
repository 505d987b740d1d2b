import type { Counters } from '../../contracts/counters';
import type { SqlRunner } from '../../contracts/sql-runner';
import type { Table } from '../../schema/table';
import { text } from './values';

/** Only `AUTOINCREMENT` tables have a counter. The others always go on from their highest id. */
async function setCounters(
  session: SqlRunner,
  tables: readonly Table[],
  value: (highest: string) => string,
): Promise<void> {
  const rows = await session.rows<{ name: string }>(
    "SELECT name FROM sqlite_master WHERE type = 'table' AND sql LIKE '%AUTOINCREMENT%'",
  );
  const counted = tables.filter(
    (table) => table.key[0]?.counter && rows.some(({ name }) => name === table.name),
  );
  if (counted.length === 0 || !(await hasSequenceTable(session))) return;
  await session.script(
    counted.flatMap(({ name, sql, key }) => [
      `INSERT INTO sqlite_sequence SELECT ${text(name)}, 0 WHERE ${text(name)} NOT IN (SELECT name FROM sqlite_sequence)`,
      `UPDATE sqlite_sequence SET seq = ${value(`(SELECT coalesce(max(${key[0]?.sql}), 0) FROM ${sql})`)} WHERE name = ${text(name)}`,
    ]),
  );
}

const hasSequenceTable = async (session: SqlRunner): Promise<boolean> =>
  (await session.value("SELECT name FROM sqlite_master WHERE name = 'sqlite_sequence'")) !== undefined;

export const sqliteCounters: Counters = {
  async advance(session, tables, floor) {
    if (floor !== undefined) await setCounters(session, tables, () => `max(seq, ${floor - 1})`);
  },
  restart: (session, tables) => setCounters(session, tables, (highest) => highest),

  async draw(session, table, column, count) {
    const next = (await this.reserve(session, table, column, 0n)) ?? 1n;
    return Array.from({ length: count }, (_, index) => next + BigInt(index));
  },

  async reserve(session, table, column, highest) {
    const counter = (await hasSequenceTable(session))
      ? `(SELECT seq FROM sqlite_sequence WHERE name = ${text(table.name)})`
      : '0';
    const sql = `SELECT CAST(max(coalesce(max(${column.sql}), 0), coalesce(${counter}, 0), ${highest}) AS TEXT) FROM ${table.sql}`;
    return BigInt((await session.value(sql)) ?? 0) + 1n;
  },
};
