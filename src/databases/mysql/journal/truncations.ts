import { warn } from '../../../errors';
import type { Session } from '../../../session/session';
import type { Table } from '../../../schema/table';
import { whereRowExists } from '../exists';
import { generationOf } from '../table-generations';
import { text } from '../values';
import type { WatchedTable } from './watched-table';

const TABLES_PER_QUERY = 100;

export const holdingRows = (session: Session, tables: Table[]): Promise<Table[]> =>
  whereRowExists(session, tables, ({ sql }) => sql, TABLES_PER_QUERY);

interface StoredGeneration {
  token: string;
  id: string;
  shape: string;
  truncations: number;
  isExcused: number;
  isBusy: number;
}

/** Marks tables that a run's own statement is about to give a new id, or with `isOver` forgets their old one. */
export function excuse(tables: [WatchedTable, ...WatchedTable[]], run: number, isOver: boolean): string {
  const { generations } = tables[0].objects;
  const condition = `token IN (${tables.map(({ token }) => text(token)).join(', ')})`;
  return isOver
    ? `DELETE FROM ${generations} WHERE ${condition}`
    : `UPDATE ${generations} SET excused_by = ${run} WHERE ${condition}`;
}

/** A stored count stays until the id changes, since the server counts a statement before it takes effect. */
async function findRenumbered(session: Session, all: WatchedTable[]): Promise<WatchedTable[]> {
  if (!all[0]) return [];
  const { objects } = all[0];
  const rows = await session.rows<StoredGeneration>(`
    SELECT *, excused_by IS NOT NULL AS isExcused, IS_USED_LOCK(${objects.runLock('COALESCE(excused_by, 0)')}) IS NOT NULL AS isBusy
    FROM ${objects.generations}`);
  const stored = new Map(rows.map((row) => [row.token, row]));
  const changed = all.filter(({ token, table }) => {
    const earlier = stored.get(token);
    return generationOf(table).isNumbered && earlier?.id !== generationOf(table).id && !earlier?.isBusy;
  });
  if (changed.length === 0) return [];
  const tuples = changed.map(({ token, shape, table }) => {
    const { id, truncations } = generationOf(table);
    return `(${[token, id, shape].map(text).join(', ')}, ${truncations}, NULL)`;
  });
  await session.run(`REPLACE INTO ${objects.generations} VALUES ${tuples.join(', ')}`);
  return changed.filter(({ token, shape, table }) => {
    const earlier = stored.get(token);
    return (
      earlier?.shape === shape &&
      !earlier.isExcused &&
      earlier.truncations !== generationOf(table).truncations
    );
  });
}

/**
 * `TRUNCATE` fires no trigger. It shows in a table's InnoDB id, together with the server's count of such statements.
 * Without the right to see that id, it shows only in a table that has become empty.
 */
export class Truncations {
  /** The tokens of the tables with no visible id that held rows when the test began. */
  private filled = new Set<string>();
  private counted: number | undefined;
  private hasWarned = false;

  /** For a `TRUNCATE` that has been journalled. */
  countOwn(): void {
    if (this.counted !== undefined) this.counted++;
  }

  async noteRows(session: Session, all: WatchedTable[]): Promise<void> {
    const unnumbered = all.filter(({ table }) => !generationOf(table).isNumbered);
    const tables = await holdingRows(
      session,
      unnumbered.map(({ table }) => table),
    );
    this.filled = new Set(unnumbered.filter(({ table }) => tables.includes(table)).map(({ token }) => token));
  }

  /** The tables that someone else has truncated since the last call. */
  async find(session: Session, all: WatchedTable[]): Promise<WatchedTable[]> {
    return [...(await findRenumbered(session, all)), ...(await this.findEmptied(session, all))];
  }

  private async findEmptied(session: Session, all: WatchedTable[]): Promise<WatchedTable[]> {
    const [first] = all;
    if (!first) return [];
    const { counted } = this;
    this.counted = generationOf(first.table).truncations;
    if (counted === undefined || this.counted <= counted) return [];
    const deletedFrom = await session.rows<{ token: string }>(
      `SELECT DISTINCT token FROM ${first.objects.journal} WHERE action = 'delete'`,
    );
    const suspects = all.filter(
      ({ token }) => this.filled.has(token) && !deletedFrom.some((row) => row.token === token),
    );
    const stillFilled = await holdingRows(
      session,
      suspects.map(({ table }) => table),
    );
    const emptied = suspects.filter(({ table }) => !stillFilled.includes(table));
    for (const { token } of emptied) this.filled.delete(token);
    const seesIds = all.every(({ table }) => generationOf(table).isNumbered || table.engineWithoutRollback);
    if (emptied.length === 0 && !seesIds && !this.hasWarned) {
      this.hasWarned = true;
      warn(
        'CANNOT_UNDO',
        'Another connection has sent TRUNCATE to this server. If that was for a table here that has been filled again, its rows are not put back. ' +
          'With the PROCESS privilege, trackChanges can tell.',
      );
    }
    return emptied;
  }
}
