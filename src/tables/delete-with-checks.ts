import { asTidyError, messageOf, TidyError } from '../errors';
import {
  mayHaveUnseenRows,
  type Column,
  type ForeignKey,
  identifyingColumns,
  type Table,
} from '../schema/table';
import type { Exact } from '../schema/values';
import {
  chosen,
  describeKey,
  isKeyless,
  type TableRows,
  valuesIn,
  whereRows,
} from '../session/key-conditions';
import { selectExact } from '../session/select-exact';
import type { Session } from '../session/session';
import { updateRows } from '../session/update-statement';
import { groupBy, unique } from '../support/collections';
import { DeletePlan } from './delete-plan';

/** Sets a dependent's reference to null, or refuses and names the row. */
async function detachDependents(session: Session, foreignKey: ForeignKey, dependents: string): Promise<void> {
  const { dialect } = session;
  const { child, parent, columns } = foreignKey;
  // The database will refuse or set null by itself, and a cascade is counted.
  if (
    child.denied?.includes('SELECT') ||
    (foreignKey.onDelete === 'set null' && child.denied?.includes('UPDATE'))
  )
    return;
  const key = identifyingColumns(child);
  const [dependent] = await selectExact(session, key, `${child.from} WHERE ${dependents} LIMIT 1`);
  if (!dependent || foreignKey.onDelete === 'set default') return;
  const optional = columns.filter((column) => column.nullable && !column.generated);
  const problem =
    `The row ${describeKey(dialect, key, dependent)} of "${child.label}" is not one to remove, but its ` +
    `${columns.map(({ name }) => name).join(', ')} points at a row of "${parent.label}" that the test created`;
  const advice = `Nothing was removed. Point it elsewhere before the test ends, or use trackChanges, which undoes updates.`;
  if (optional.length === 0)
    throw new TidyError('ROW_REFERENCED', `${problem}, and cannot be null. ${advice}`);
  const nulls = optional.map((column): [Column, string] => [column, 'NULL']);
  await session.run(updateRows(child, nulls, dependents)).catch((error) => {
    throw dialect.classifyError(error)
      ? error
      : asTidyError(error, 'ROW_REFERENCED', `${problem}, and could not be set to null`, advice);
  });
}

/** For a table with no key: one statement for rows of which every copy goes, and one for each of the others. */
async function deletesOfCopies(session: Session, rows: TableRows): Promise<string[]> {
  const { dialect } = session;
  const { table, keys } = rows;
  const columns = identifyingColumns(table);
  const copiesIn = (tuples: Exact[][]): Map<string, [Exact[], ...Exact[][]]> =>
    groupBy(tuples, (tuple) => JSON.stringify(tuple));
  const stored = copiesIn(
    await selectExact(session, columns, `${table.from} WHERE ${whereRows(dialect, rows)}`),
  );
  const whole: Exact[][] = [];
  const deletes: string[] = [];
  for (const [text, copies] of copiesIn(keys)) {
    const [key] = copies;
    if ((stored.get(text)?.length ?? 0) <= copies.length) whole.push(key);
    else deletes.push(dialect.deleting.deleteCopies(table, valuesIn(dialect, columns, [key]), copies.length));
  }
  if (whole.length > 0)
    deletes.unshift(`DELETE FROM ${table.from} WHERE ${valuesIn(dialect, columns, whole)}`);
  return deletes;
}

export async function countMatches(session: Session, rows: TableRows): Promise<number> {
  return Number(
    await session.value(`SELECT count(*) FROM ${rows.table.from} WHERE ${whereRows(session.dialect, rows)}`),
  );
}

/** Locking takes the right to update, and passes over rows that a policy does not let this role update. */
const canLock = (table: Table): boolean => !table.hidesRows && !table.denied?.includes('UPDATE');

const missingRight = (reason: string, cause?: unknown): TidyError =>
  new TidyError(
    'MISSING_PRIVILEGE',
    `${reason}. Nothing was removed. Give the role that right, or BYPASSRLS, and clean again; forget() leaves the rows.`,
    { cause },
  );

/** Where looking cannot rule out a cascade, the server's count shows one afterwards, in time to roll it back. */
async function watchCascades(session: Session, group: TableRows[]): Promise<() => Promise<void>> {
  const children = group
    .flatMap(({ table }) => table.referencedBy)
    .filter(
      ({ onDelete, child, parent }) =>
        onDelete === 'cascade' && (mayHaveUnseenRows(child) || !canLock(parent)),
    )
    .map(({ child }) => child);
  const deletedSoFar = async (table: Table): Promise<number> => {
    const count = await session.dialect.deleting.deletedSoFar?.(session, table);
    if (count === undefined)
      throw missingRight(
        `A cascade could reach rows of "${table.label}" that this role cannot see, and track_counts is off`,
      );
    return count;
  };
  const allowed = new Map<Table, number>();
  for (const child of unique(children)) {
    const own = group.find(({ table }) => table === child);
    allowed.set(
      child,
      (await deletedSoFar(child)) + (own ? Math.min(own.keys.length, await countMatches(session, own)) : 0),
    );
  }
  return async () => {
    for (const [child, count] of allowed) {
      if ((await deletedSoFar(child)) > count)
        throw missingRight(
          `A cascade would delete rows of "${child.label}" that the test did not create, and that this role cannot see`,
        );
    }
  };
}

async function removeGroup(
  session: Session,
  plan: DeletePlan,
  members: TableRows[],
  cyclic: boolean,
): Promise<void> {
  const { dialect } = session;
  const deletes: string[] = [];
  const mayRemain = new Map<TableRows, number>();
  for (const rows of members) {
    const { table } = rows;
    for (const foreignKey of table.referencedBy)
      await detachDependents(session, foreignKey, plan.dependents(foreignKey, rows, members));
    if (table.hidesRows && (await countMatches(session, rows)) < rows.keys.length)
      throw missingRight(`Row security hides rows that the test created in "${table.label}" from this role`);
    if (table.mayResistDeletes)
      mayRemain.set(rows, isKeyless(rows) ? (await countMatches(session, rows)) - rows.keys.length : 0);
    const statements = isKeyless(rows)
      ? await deletesOfCopies(session, rows)
      : dialect.deleting.deleteRows(chosen(dialect, rows));
    for (const sql of statements) deletes.push(sql);
  }
  const checkCascades = await watchCascades(session, members);
  await (cyclic ? dialect.foreignKeys.writeTogether(session, deletes) : session.script(deletes)).catch(
    (error: unknown) => {
      const hidden = members
        .flatMap(({ table }) => table.referencedBy)
        .find(({ child }) => mayHaveUnseenRows(child) && messageOf(error).includes(`"${child.name}"`));
      throw hidden
        ? missingRight(
            `A row of "${hidden.child.label}" that this role cannot see points at a row of "${hidden.parent.label}" that the test created`,
            error,
          )
        : error;
    },
  );
  await checkCascades();
  for (const [rows, allowed] of mayRemain) {
    if ((await countMatches(session, rows)) > Math.max(0, allowed)) {
      if (rows.table.hidesRows)
        throw missingRight(
          `A policy or trigger keeps this role from deleting the test's rows from "${rows.table.label}"`,
        );
      throw new Error('A trigger, rule or policy keeps the rows from being deleted');
    }
  }
}

/** Removes the rows step by step, inside the session's transaction. `at` is told which tables are next. */
export async function deleteWithChecks(
  session: Session,
  toDelete: readonly TableRows[],
  at: (tables: Table[]) => void,
): Promise<void> {
  const { dialect } = session;
  const plan = new DeletePlan(dialect, toDelete);
  // With the rows locked, nobody can start to point at them between the check and the delete. All locks come
  // before the first check, since that fixes what a MySQL transaction sees.
  for (const { members, cyclic } of plan.groups) {
    for (const rows of members.filter(
      ({ table }) =>
        canLock(table) && (cyclic || table.referencedBy.some(({ onDelete }) => onDelete === 'cascade')),
    )) {
      at([rows.table]);
      await dialect.deleting.lockRows(session, chosen(dialect, rows));
    }
  }
  for (const { members, cyclic } of plan.groups) {
    at(members.map(({ table }) => table));
    await removeGroup(session, plan, members, cyclic);
  }
}
