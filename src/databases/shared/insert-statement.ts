import { type Column, columnList, type Table } from '../../schema/table';

/** `modifier` stands between the column list and `VALUES`. */
export const insertStatement = (table: Table, columns: Column[], rows: string[][], modifier = ''): string =>
  `INSERT INTO ${table.sql} (${columnList(columns)}) ${modifier}VALUES ${rows.map((row) => `(${row.join(',')})`).join(',')}`;
