import { asTidyError, TidyError } from '../errors';
import type { Table } from './catalogue';
import { childrenFirst } from './order';
import type { Session } from './session';

/** Delete triggers may write to tables that were emptied before theirs. */
const PASSES = 5;

const hasRows = async (session: Session, table: Table, condition = 'TRUE'): Promise<boolean> =>
  (await session.rows(`SELECT 1 FROM ${table.from} WHERE ${condition} LIMIT 1`)).length > 0;

/** Empties tables inside the session's transaction, unless rows of another table depend on them. */
export async function emptyTables(session: Session, tables: Table[], advice: string): Promise<void> {
  const doomed = new Set(tables);
  for (const { child, parent, columns } of tables.flatMap((table) => table.referencedBy)) {
    if (
      doomed.has(child) ||
      !(await hasRows(session, child, columns.map(({ sql }) => `${sql} IS NOT NULL`).join(' AND ')))
    )
      continue;
    throw new TidyError(
      'ROW_REFERENCED',
      `Cannot empty "${parent.label}": rows of "${child.label}" depend on it. Nothing was changed. ${advice}`,
    );
  }
  const hasTriggers = tables.some((table) => table.triggers.length > 0 || table.mayResistDeletes);
  let full = tables;
  try {
    for (let pass = 0; full.length > 0; pass++) {
      if (pass === PASSES) throw new Error('a trigger or policy keeps rows in it');
      await session.dialect.emptyTables(
        session,
        childrenFirst(pass === 0 ? tables : full).map(({ members }) => members),
      );
      full = [];
      for (const table of hasTriggers ? tables : []) if (await hasRows(session, table)) full.push(table);
    }
  } catch (error) {
    if (session.dialect.classify(error) === 'lock') throw error;
    throw asTidyError(
      error,
      'CLEAN_FAILED',
      `Could not empty ${full.map(({ label }) => `"${label}"`).join(', ')}`,
      'Nothing was changed.',
    );
  }
}
