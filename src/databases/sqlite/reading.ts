import type { Reading } from '../../contracts/reading';
import { type Column, OWN_PREFIX } from '../../schema/table';
import type { ResultRow } from '../../sequelize/driver';
import { parseJson } from '../../support/json';

function parse(column: Column, value: unknown): unknown {
  if (column.kind === 'boolean' && typeof value === 'number') return value !== 0;
  if (typeof value !== 'string') return value;
  if (column.kind === 'timestamp') return new Date(/([+-]\d\d:\d\d|Z)$/.test(value) ? value : `${value}Z`);
  const parsed = column.kind === 'json' ? parseJson(value) : undefined;
  return parsed === undefined ? value : parsed;
}

export const sqliteReading: Reading = {
  // The driver has no cursor that can be paused, so the sorted rows wait in a temporary table, on disk.
  async *pages(session, select, size) {
    await session.run(`CREATE TEMP TABLE ${OWN_PREFIX}_pages AS ${select}`);
    for (let read = 0; ;) {
      const rows = await session.rows<ResultRow>(
        `SELECT * FROM temp.${OWN_PREFIX}_pages WHERE rowid > ${read} ORDER BY rowid LIMIT ${size()}`,
      );
      if (rows.length === 0) break;
      read += rows.length;
      yield rows;
    }
    await session.run(`DROP TABLE temp.${OWN_PREFIX}_pages`);
  },

  parseRow(table, row) {
    for (const column of table.columns)
      if (column.name in row) row[column.name] = parse(column, row[column.name]);
  },
};
