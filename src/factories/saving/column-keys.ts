import type { Column, ForeignKey, Table } from '../../schema/table';

/** The foreign key on just this column, or else one that has it among others. */
export function foreignKeyOn({ foreignKeys }: Table, column: Column): ForeignKey | undefined {
  const own = foreignKeys.filter(({ columns }) => columns.includes(column));
  return own.find(({ columns }) => columns.length === 1) ?? own[0];
}

/** Whether a foreign key consists of just this column. */
export const hasOwnKey = (table: Table, column: Column): boolean =>
  foreignKeyOn(table, column)?.columns.length === 1;
