import type { DeleteStep } from '../contracts/deleting';
import type { Dialect } from '../contracts/dialect';
import { childrenFirst } from '../schema/dependency-order';
import { columnList, type ForeignKey, sameColumns } from '../schema/table';
import { chosen, isKeyless, keyIn, type TableRows, whereRows } from '../session/key-conditions';

/** One removal: tables in the order to delete from them, and the SQL that finds their rows. */
export class DeletePlan {
  readonly groups: { members: TableRows[]; cyclic: boolean }[];

  constructor(
    private readonly dialect: Dialect,
    toDelete: readonly TableRows[],
  ) {
    const byTable = new Map(toDelete.map((rows) => [rows.table, rows]));
    this.groups = childrenFirst([...byTable.keys()]).map(({ members, cyclic }) => ({
      members: members.flatMap((table) => byTable.get(table) ?? []),
      cyclic,
    }));
  }

  /** True for rows that point at rows to delete of `parent`, and will outlive them. Earlier groups are gone by then. */
  dependents(foreignKey: ForeignKey, parent: TableRows, group: TableRows[]): string {
    const { columns, references, child } = foreignKey;
    const pointing = sameColumns(references, parent.table.key)
      ? keyIn(this.dialect, columns, parent.keys)
      : // MySQL lets an UPDATE read its own table only through a materialized subquery.
        `(${columnList(columns)}) IN (SELECT * FROM (SELECT DISTINCT ${columnList(references)} ` +
        `FROM ${parent.table.from} WHERE ${whereRows(this.dialect, parent)}) AS to_delete)`;
    const sibling = group.find(({ table }) => table === child);
    return sibling ? `${pointing} AND (${whereRows(this.dialect, sibling)}) IS NOT TRUE` : pointing;
  }
}

/**
 * The whole removal as steps for one round trip, if it can be that. They fail rather than let a cascade
 * reach another row; {@link deleteWithChecks} then sorts it out.
 */
export function planQuickDelete(dialect: Dialect, toDelete: readonly TableRows[]): DeleteStep[] | undefined {
  if (toDelete.some((rows) => isKeyless(rows) || rows.table.mayResistDeletes)) return undefined;
  const plan = new DeletePlan(dialect, toDelete);
  return plan.groups.map(({ members, cyclic }) => ({
    cyclic,
    rows: members.map((rows) => chosen(dialect, rows)),
    mustFindNothing: members.flatMap((parent) =>
      parent.table.referencedBy
        .filter(({ onDelete }) => onDelete === 'cascade')
        .map((key) => `SELECT 1 FROM ${key.child.from} WHERE ${plan.dependents(key, parent, members)}`),
    ),
  }));
}
