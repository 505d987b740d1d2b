import type { Column, ForeignKey } from '../../../schema/table';
import { tuplesIn } from '../../../session/key-conditions';
import type { Session } from '../../../session/session';
import { chunk, unique } from '../../../support/collections';
import { rowReferenced } from '../../shared/journal';
import { whereRowExists } from '../exists';
import { mysqlValues } from '../values';
import type { RowChange } from './net-changes';
import { type Cell, literalOf } from './row-images';
import type { WatchedTable } from './watched-table';

const VALUES_AT_ONCE = 2000;
const CHECKS_AT_ONCE = 20;

/** The rows of a foreign key's child that point at nothing, among those that pointed at a row which the undo has taken away. */
export interface Orphans {
  foreignKey: ForeignKey;
  condition: string;
}

/** For each foreign key into a table, the rows that point at these of its own, which hold the cells of `columns`. */
export const orphansOf = ({ table }: WatchedTable, columns: Column[], leaving: Cell[][]): Orphans[] =>
  table.referencedBy.flatMap((foreignKey) => {
    const { child, parent, references } = foreignKey;
    const pairs = foreignKey.columns.map(
      ({ sql }, at) => `parent.${references[at]?.sql} = ${child.sql}.${sql}`,
    );
    const hasParent = `EXISTS (SELECT 1 FROM ${parent.sql} AS parent WHERE ${pairs.join(' AND ')})`;
    const tuples = leaving.map((cells) =>
      references.map((column) => literalOf(column, cells[columns.indexOf(column)] ?? null)),
    );
    return chunk(tuples, VALUES_AT_ONCE).map((some) => ({
      foreignKey,
      condition: `${tuplesIn(mysqlValues, foreignKey.columns, some)} AND NOT ${hasParent}`,
    }));
  });

/** What follows `FROM` to reach them. */
export const sourceOf = ({ foreignKey, condition }: Orphans): string =>
  `${foreignKey.child.sql} WHERE ${condition}`;

/** The undo runs with the foreign keys off, so it has to look for other people's rows that it would leave pointing at nothing. */
export class Dependents {
  private checks: Orphans[] = [];

  /** Call before the rows are restored. */
  async note(session: Session, watched: WatchedTable, rows: RowChange[]): Promise<void> {
    const wanted = unique(watched.table.referencedBy.flatMap(({ references }) => references));
    const isInKey = !watched.hasKey || watched.isReferencedByKey;
    const keys = rows.filter(({ surplus }) => surplus >= (isInKey ? 1 : 0)).map(({ key }) => key);
    this.checks.push(
      ...(isInKey
        ? orphansOf(watched, watched.key, keys)
        : orphansOf(watched, wanted, await watched.read(session, keys, wanted))),
    );
  }

  /**
   * Throws if there are any that cannot be set to null, and returns the others. The parents are locked by now, so
   * whoever pointed a row at one has committed, and a plain read sees it.
   */
  async findOrphans(session: Session): Promise<Orphans[]> {
    const checks = this.checks.splice(0);
    const found = await whereRowExists(session, checks, sourceOf, CHECKS_AT_ONCE);
    const refused = found.find(({ foreignKey }) => foreignKey.onDelete !== 'set null');
    if (refused) throw rowReferenced(refused.foreignKey);
    return found;
  }
}

/** Does what `ON DELETE SET NULL` would have. */
export async function setToNull(
  session: Session,
  { foreignKey: { child, columns }, condition }: Orphans,
): Promise<void> {
  // A table cannot be updated by a condition that reads it, as one that refers to itself would be.
  const list = columns.map(({ sql }, at) => `${sql} AS tidy_${at}`).join(', ');
  const matches = columns.map(({ sql }, at) => `${child.sql}.${sql} = orphans.tidy_${at}`).join(' AND ');
  const assignments = [
    ...columns.map(({ sql }) => `${child.sql}.${sql} = NULL`),
    ...child.columns.flatMap(({ sql, stampsOnUpdate }) =>
      stampsOnUpdate ? `${child.sql}.${sql} = ${child.sql}.${sql}` : [],
    ),
  ];
  await session.run(
    `UPDATE (SELECT DISTINCT ${list} FROM ${child.sql} WHERE ${condition}) AS orphans JOIN ${child.sql} ON ${matches} SET ${assignments.join(', ')}`,
  );
}
