import type { Column, Table } from '../schema/table';

/** An `UPDATE` that changes these columns and no others. */
export function updateRows(table: Table, values: [Column, string][], condition: string): string {
  const stamped = table.columns.filter(
    (column) => column.stampsOnUpdate && !values.some(([set]) => set === column),
  );
  const all = [...values, ...stamped.map((column): [Column, string] => [column, column.sql])];
  return `UPDATE ${table.from} SET ${all.map(([column, sql]) => `${column.sql} = ${sql}`).join(', ')} WHERE ${condition}`;
}
