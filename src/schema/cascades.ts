import { type ForeignKey, identifyingColumns, type Table } from './table';

/** The tables whose rows a delete or an update in `table` can reach through foreign keys. */
export function reachedFrom(table: Table, follows: (foreignKey: ForeignKey) => boolean): Set<Table> {
  const reached = new Set<Table>();
  const visit = (parent: Table): void => {
    for (const foreignKey of parent.referencedBy) {
      if (!follows(foreignKey) || reached.has(foreignKey.child)) continue;
      reached.add(foreignKey.child);
      visit(foreignKey.child);
    }
  };
  visit(table);
  return reached;
}

export const actsOnDelete = ({ onDelete }: ForeignKey): boolean => onDelete !== 'restrict';

/** A delete or an update of the parent changes the child. */
export const actsOnChild = (foreignKey: ForeignKey): boolean =>
  actsOnDelete(foreignKey) || foreignKey.onUpdate !== 'restrict';

/** An update of the parent would rewrite what identifies the child, as in a join table. */
export const rekeysOnUpdate = ({ onUpdate, columns, child }: ForeignKey): boolean =>
  onUpdate !== 'restrict' && columns.some((column) => identifyingColumns(child).includes(column));
