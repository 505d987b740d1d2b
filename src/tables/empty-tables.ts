import { TidyError } from '../errors';
import { actsOnDelete } from '../schema/cascades';
import type { Catalogue } from '../schema/catalogue';
import { childrenFirst } from '../schema/dependency-order';
import { mayHaveUnseenRows, type Table } from '../schema/table';
import { hasRows, mayHaveRows } from '../session/has-rows';
import type { Session } from '../session/session';
import { listTables } from '../support/list-names';
import { cleanFailed } from './rights';

/** Delete triggers may write to tables that were emptied before theirs. */
const PASSES = 5;

/** How many rows of a table were removed or written. */
export interface TableCount {
  table: string;
  rows: number;
}

export async function countRows(session: Session, tables: Table[]): Promise<TableCount[]> {
  const counts: TableCount[] = [];
  for (const { label, from } of tables)
    counts.push({ table: label, rows: Number(await session.value(`SELECT count(*) FROM ${from}`)) });
  return counts;
}

function refuseIfAny(tables: Table[], reason: string, advice: string): void {
  if (tables.length > 0)
    throw new TidyError(
      'MISSING_PRIVILEGE',
      `${reason} ${listTables(tables)}. Nothing was changed. ${advice}`,
    );
}

/** Throws if some of these tables cannot be read whole. `TRUNCATE` would not heed that. */
export function requireAllRowsVisible(tables: Table[], counting = false): void {
  refuseIfAny(
    tables.filter(({ hidesRows }) => hidesRows),
    'Row security may hide rows from this role in',
    'Connect as a role that it does not apply to, or leave the table out.',
  );
  if (counting)
    refuseIfAny(
      tables.filter(mayHaveUnseenRows),
      'This role has no SELECT privilege on',
      'Grant it, or leave the table out.',
    );
}

/** Those that this role may empty. One that is empty already needs no right. */
async function allowedAmong(session: Session, tables: Table[]): Promise<Table[]> {
  const forbidden = tables.filter(({ denied }) => denied?.includes('DELETE') && denied.includes('TRUNCATE'));
  const full: Table[] = [];
  for (const table of forbidden) if (await mayHaveRows(session, table)) full.push(table);
  refuseIfAny(
    full,
    'This role has neither the DELETE nor the TRUNCATE privilege on',
    'Grant one, or leave the table out.',
  );
  return tables.filter((table) => !forbidden.includes(table));
}

async function requireNoDependents(session: Session, toEmpty: Set<Table>, advice: string): Promise<void> {
  for (const foreignKey of [...toEmpty].flatMap((table) => table.referencedBy)) {
    const { child, parent, columns } = foreignKey;
    if (toEmpty.has(child)) continue;
    // Where the key restricts, the database itself refuses for a row that we cannot see.
    if (mayHaveUnseenRows(child) && actsOnDelete(foreignKey) && (await mayHaveRows(session, parent))) {
      throw new TidyError(
        'MISSING_PRIVILEGE',
        `This role cannot see every row of "${child.label}", to which emptying "${parent.label}" would cascade. ` +
          'Nothing was changed. Connect as a role that can, or leave both tables out.',
      );
    }
    const refers = columns.map(({ sql }) => `${sql} IS NOT NULL`).join(' AND ');
    if (child.denied?.includes('SELECT') || !(await hasRows(session, child, refers))) continue;
    throw new TidyError(
      'ROW_REFERENCED',
      `Cannot empty "${parent.label}": rows of "${child.label}" depend on it. Nothing was changed. ${advice}`,
    );
  }
}

/** Empties tables inside the session's transaction, unless rows of another table depend on them. */
export async function emptyTables(
  session: Session,
  catalogue: Catalogue,
  wanted: Table[],
  advice: string,
): Promise<void> {
  requireAllRowsVisible(wanted);
  const tables = await allowedAmong(session, wanted);
  const toEmpty = new Set(tables);
  await requireNoDependents(session, toEmpty, advice);
  const hasTriggers = tables.some((table) => table.triggers.length > 0 || table.mayResistDeletes);
  // A delete trigger may reach any other table.
  const others = hasTriggers
    ? catalogue.tables.filter(
        (table) => !toEmpty.has(table) && !table.external && !table.denied?.includes('SELECT'),
      )
    : [];
  const before = await countRows(session, others);
  let full = tables;
  try {
    for (let pass = 0; full.length > 0; pass++) {
      if (pass === PASSES) throw new Error('a trigger or policy keeps rows from being deleted');
      await session.dialect.deleting.emptyTables(
        session,
        childrenFirst(pass === 0 ? tables : full).map(({ members }) => members),
      );
      full = [];
      for (const table of hasTriggers ? tables : []) if (await hasRows(session, table)) full.push(table);
    }
  } catch (error) {
    if (session.dialect.classifyError(error) === 'lock') throw error;
    throw cleanFailed(session.dialect, error, `Could not empty ${listTables(full)}. Nothing was changed.`);
  }
  const shrunk = (await countRows(session, others)).find(
    ({ rows }, index) => rows < (before[index]?.rows ?? 0),
  );
  if (shrunk)
    throw new TidyError(
      'ROW_REFERENCED',
      `A trigger would delete rows of "${shrunk.table}", which is not to be emptied. Nothing was changed. ${advice}`,
    );
}
