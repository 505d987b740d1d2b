import { asTidyError, TidyError } from '../errors';
import {
  columnList,
  identifyingColumns,
  sameColumns,
  type Column,
  type ForeignKey,
  type Table,
} from './catalogue';
import { describeKey, keyIn, valuesIn } from './conditions';
import type { Dialect, Step } from './dialects/dialect';
import { childrenFirst } from './order';
import type { Session } from './session';
import { readTuple, selectExact, tupleList, type Exact } from './values';

/** Rows to remove from one table. */
export interface Doomed {
  table: Table;
  columns: Column[];
  /** In a table with no key, a tuple stands once for each copy to remove. */
  keys: Exact[][];
  keyless: boolean;
}

const conditionOf = (dialect: Dialect, { columns, keys, keyless }: Doomed): string =>
  (keyless ? valuesIn : keyIn)(dialect, columns, keys);

/** One removal: tables in the order to delete from them, and the SQL that finds their rows. */
class Plan {
  readonly groups: { members: Doomed[]; cyclic: boolean }[];

  constructor(
    private readonly dialect: Dialect,
    doomed: readonly Doomed[],
  ) {
    const byTable = new Map(doomed.map((rows) => [rows.table, rows]));
    this.groups = childrenFirst([...byTable.keys()]).map(({ members, cyclic }) => ({
      members: members.flatMap((table) => byTable.get(table) ?? []),
      cyclic,
    }));
  }

  /** True for rows that point at `parent`'s doomed rows and will outlive them. Earlier groups are gone by then. */
  outsiders(foreignKey: ForeignKey, parent: Doomed, group: Doomed[]): string {
    const { columns, references, child } = foreignKey;
    const pointing =
      !parent.keyless && sameColumns(references, parent.columns)
        ? keyIn(this.dialect, columns, parent.keys)
        : // MySQL lets an UPDATE read its own table only through a materialized subquery.
          `(${columnList(columns)}) IN (SELECT * FROM (SELECT DISTINCT ${columnList(references)} ` +
          `FROM ${parent.table.from} WHERE ${conditionOf(this.dialect, parent)}) AS doomed)`;
    const sibling = group.find(({ table }) => table === child);
    return sibling ? `${pointing} AND (${conditionOf(this.dialect, sibling)}) IS NOT TRUE` : pointing;
  }
}

/**
 * The whole removal as steps for one round trip, if it can be that. They fail rather than let a cascade
 * reach another row; {@link removeCarefully} then sorts it out.
 */
export function quickRemoval(dialect: Dialect, doomed: readonly Doomed[]): Step[] | undefined {
  if (doomed.some(({ table, keyless }) => keyless || table.mayResistDeletes)) return undefined;
  const plan = new Plan(dialect, doomed);
  return plan.groups.map(({ members, cyclic }) => ({
    cyclic,
    mustFindNothing: members.flatMap((parent) =>
      parent.table.referencedBy
        .filter(({ onDelete }) => onDelete === 'cascade')
        .map((key) => `SELECT 1 FROM ${key.child.from} WHERE ${plan.outsiders(key, parent, members)}`),
    ),
    deletes: members.map((rows) => dialect.deleteRows(rows.table, conditionOf(dialect, rows), rows.keys)),
  }));
}

/** Sets an outsider's reference to null, or refuses and names the row. */
async function release(session: Session, foreignKey: ForeignKey, outsiders: string): Promise<void> {
  const { dialect } = session;
  const { child, parent, columns } = foreignKey;
  const key = identifyingColumns(child);
  const [outsider] = await selectExact(session, key, `${child.from} WHERE ${outsiders} LIMIT 1`);
  if (!outsider || foreignKey.onDelete === 'set default') return;
  const optional = columns.filter((column) => column.nullable && !column.generated);
  const problem =
    `The row ${describeKey(dialect, key, outsider)} of "${child.label}" is not one to remove, but its ` +
    `${columns.map(({ name }) => name).join(', ')} points at a row of "${parent.label}" that the test created`;
  const advice =
    'Nothing was removed. Point it elsewhere before the test ends, or use trackChanges, which undoes updates.';
  if (optional.length === 0)
    throw new TidyError('ROW_REFERENCED', `${problem}, and cannot be null. ${advice}`);
  const nulls = optional.map((column): [Column, string] => [column, 'NULL']);
  await session.run(updateRows(child, nulls, outsiders)).catch((error) => {
    throw dialect.classify(error)
      ? error
      : asTidyError(error, 'ROW_REFERENCED', `${problem}, and could not be set to null`, advice);
  });
}

/** An `UPDATE` that changes these columns and no others. */
export function updateRows(table: Table, values: [Column, string][], condition: string): string {
  const stamped = table.columns.filter(
    (column) => column.stampsOnUpdate && !values.some(([set]) => set === column),
  );
  const all = [...values, ...stamped.map((column): [Column, string] => [column, column.sql])];
  return `UPDATE ${table.from} SET ${all.map(([column, sql]) => `${column.sql} = ${sql}`).join(', ')} WHERE ${condition}`;
}

/** For a table with no key: one statement for rows of which every copy goes, and one for each of the others. */
async function deletesOfCopies(session: Session, rows: Doomed): Promise<string[]> {
  const { dialect } = session;
  const { table, columns, keys } = rows;
  const counts = new Map<string, { key: Exact[]; doomed: number; stored: number }>();
  for (const key of keys) {
    const count = counts.get(JSON.stringify(key)) ?? { key, doomed: 0, stored: 0 };
    counts.set(JSON.stringify(key), { ...count, doomed: count.doomed + 1 });
  }
  const list = tupleList(columns.map((column) => dialect.exact(column)));
  const sql = `SELECT ${list} FROM ${table.from} WHERE ${conditionOf(dialect, rows)}`;
  for (const row of await session.rows<Record<string, unknown>>(sql)) {
    const count = counts.get(JSON.stringify(readTuple(row, columns.length)));
    if (count) count.stored++;
  }
  const whole = [...counts.values()].filter(({ doomed, stored }) => stored <= doomed).map(({ key }) => key);
  return [
    ...(whole.length > 0 ? [`DELETE FROM ${table.from} WHERE ${valuesIn(dialect, columns, whole)}`] : []),
    ...[...counts.values()]
      .filter(({ doomed, stored }) => stored > doomed)
      .map(({ key, doomed }) => dialect.deleteCopies(table, valuesIn(dialect, columns, [key]), doomed)),
  ];
}

async function countMatches(session: Session, rows: Doomed): Promise<number> {
  return Number(
    await session.value(
      `SELECT count(*) FROM ${rows.table.from} WHERE ${conditionOf(session.dialect, rows)}`,
    ),
  );
}

async function removeGroup(session: Session, plan: Plan, members: Doomed[], cyclic: boolean): Promise<void> {
  const { dialect } = session;
  const deletes: string[] = [];
  const mayRemain = new Map<Doomed, number>();
  for (const rows of members) {
    const { table } = rows;
    for (const foreignKey of table.referencedBy)
      await release(session, foreignKey, plan.outsiders(foreignKey, rows, members));
    if (table.mayResistDeletes)
      mayRemain.set(rows, rows.keyless ? (await countMatches(session, rows)) - rows.keys.length : 0);
    if (!rows.keyless) deletes.push(dialect.deleteRows(table, conditionOf(dialect, rows), rows.keys));
    else for (const sql of await deletesOfCopies(session, rows)) deletes.push(sql);
  }
  if (cyclic) await dialect.writeTogether(session, deletes);
  else await session.script(deletes);
  for (const [rows, allowed] of mayRemain) {
    if ((await countMatches(session, rows)) > Math.max(0, allowed)) {
      throw new Error('a trigger, rule or policy keeps the rows from being deleted');
    }
  }
}

/** Removes the rows step by step, inside the session's transaction. `at` is told which tables are next. */
export async function removeCarefully(
  session: Session,
  doomed: readonly Doomed[],
  at: (tables: Table[]) => void,
): Promise<void> {
  const { dialect } = session;
  const plan = new Plan(dialect, doomed);
  // With the rows locked, nobody can start to point at them between the check and the delete. All locks come
  // before the first check, since that fixes what a MySQL transaction sees.
  for (const { members, cyclic } of plan.groups) {
    for (const rows of members.filter(
      ({ table }) => cyclic || table.referencedBy.some(({ onDelete }) => onDelete === 'cascade'),
    )) {
      at([rows.table]);
      await dialect.lockRows(session, rows.table, conditionOf(dialect, rows), rows.keyless ? [] : rows.keys);
    }
  }
  for (const { members, cyclic } of plan.groups) {
    at(members.map(({ table }) => table));
    await removeGroup(session, plan, members, cyclic);
  }
}
