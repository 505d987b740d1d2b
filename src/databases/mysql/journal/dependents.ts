import type { ForeignKey } from '../../../schema/catalogue';
import type { Session } from '../../../session/session';
import { chunk, getOrCreate, unique } from '../../../support/collections';
import { rowReferenced } from '../../shared/journal';
import { whereRowExists } from '../exists';
import type { RowChange } from './net-changes';
import { type Cell, isAmong, literalOf } from './row-images';
import type { WatchedTable } from './watched-table';

const VALUES_AT_ONCE = 2000;
const CHECKS_AT_ONCE = 20;

/** The rows of a foreign key's child that point at nothing, among those that pointed at a row which the undo has taken away. */
export interface Orphans {
  foreignKey: ForeignKey;
  condition: string;
}

/** The undo runs with the foreign keys off, so it has to look for other people's rows that it would leave pointing at nothing. */
export class Dependents {
  private referenced = new Map<ForeignKey, string[][]>();

  /** Call before the rows are restored. */
  async note(session: Session, watched: WatchedTable, rows: RowChange[]): Promise<void> {
    const { referencedBy } = watched.table;
    const wanted = unique(referencedBy.flatMap(({ references }) => references));
    const isInKey = !watched.hasKey || wanted.every((column) => watched.key.includes(column));
    const keys = rows.filter(({ surplus }) => surplus >= (isInKey ? 1 : 0)).map(({ key }) => key);
    const [columns, leaving] = isInKey
      ? [watched.key, keys]
      : [wanted, await watched.read(session, keys, wanted)];
    for (const foreignKey of referencedBy) {
      const tuples = getOrCreate(this.referenced, foreignKey, () => []);
      for (const cells of leaving) {
        const cellIn = (at: number): Cell => cells[at] ?? null;
        tuples.push(
          foreignKey.references.map((column) => literalOf(column, cellIn(columns.indexOf(column)))),
        );
      }
    }
  }

  /**
   * Throws if there are any that cannot be set to null, and returns the others. The parents are locked by now, so
   * whoever pointed a row at one has committed, and a plain read sees it.
   */
  async findOrphans(session: Session): Promise<Orphans[]> {
    const checks = [...this.referenced].flatMap(([foreignKey, tuples]) =>
      chunk(tuples, VALUES_AT_ONCE).map((some): Orphans => {
        const { child, parent, columns, references } = foreignKey;
        const pairs = columns.map(({ sql }, at) => `parent.${references[at]?.sql} = ${child.sql}.${sql}`);
        const hasParent = `EXISTS (SELECT 1 FROM ${parent.sql} AS parent WHERE ${pairs.join(' AND ')})`;
        return { foreignKey, condition: `${isAmong(columns, some)} AND NOT ${hasParent}` };
      }),
    );
    this.referenced = new Map();
    const sourceOf = ({ foreignKey, condition }: Orphans): string =>
      `${foreignKey.child.sql} WHERE ${condition}`;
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
