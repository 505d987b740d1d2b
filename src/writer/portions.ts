import type { Group } from '../schema/dependency-order';
import { type Column, type ForeignKey, isNumbered } from '../schema/table';
import { getOrCreate, groupBy, unique } from '../support/collections';
import { HeldRows } from './held-rows';
import { countRows, type Row, type RowPage } from './rows';
import { fingerprint } from './values-before-insert';

type Member = Row | RowPage;
type Portions = Generator<Group<Row> | RowPage, void, void>;

const rowsOf = (member: Member): Row[] => (member.kind === 'row' ? [member] : member.open());

const roomForOrdering = (): HeldRows =>
  new HeldRows(
    'They are all held at once to be put in order: give each row its id, write parents first and name the table rather than its model',
  );

/** Opens all the pages, unless that would kill the process. */
function allRowsOf(members: Member[]): Row[] {
  const room = roomForOrdering();
  return members.flatMap((member) => {
    const rows = rowsOf(member);
    if (member.kind === 'page') for (const row of rows) room.add(row);
    return rows;
  });
}

/** A subquery may read the rows before its own, which must then not be put off. */
const dependsOnOrder = ({ cells }: Row): boolean =>
  [...cells.values()].some(({ value, sql }) => value === undefined && /\bSELECT\b/i.test(sql ?? ''));

function countFilled(members: Member[], column: Column): number {
  const inOne = (member: Member): number =>
    member.kind === 'page'
      ? (member.filled.get(column) ?? 0)
      : Number((member.cells.get(column)?.sql ?? 'NULL') !== 'NULL');
  return members.reduce((sum, member) => sum + inOne(member), 0);
}

/** For each counter of these rows' tables: whether all, some or none of the rows bring their own id. */
function givenIds(members: Member[]): ('all' | 'some' | 'none')[] {
  return [...groupBy(members, ({ target }) => target.table)].flatMap(([table, some]) => {
    const rows = countRows(some);
    const counts = table.columns.filter(isNumbered).map((column) => countFilled(some, column));
    return counts.map((count) => (count === rows ? 'all' : count === 0 ? 'none' : 'some'));
  });
}

/** Each page by itself, and the rows between pages together. */
function runsOf(members: Member[]): (Row[] | RowPage)[] {
  const runs: (Row[] | RowPage)[] = [];
  for (const member of members) {
    const last = runs.at(-1);
    if (member.kind === 'page') runs.push(member);
    else if (Array.isArray(last)) last.push(member);
    else runs.push([member]);
  }
  return runs;
}

const keyIn = ({ cells }: Row, columns: Column[]): string | undefined =>
  fingerprint(columns.map((column) => cells.get(column)?.value));

/** The keys that rows refer to, and which of those are in. */
class ReferredKeys {
  /** By its lower case, since a collation may not mind that. It holds the key as its row has it, once that is in. */
  private readonly keys = new Map<ForeignKey, Map<string, string | undefined>>();

  constructor(private readonly foreignKeys: ForeignKey[]) {}

  private *referredBy(row: Row): Generator<[Map<string, string | undefined>, string]> {
    for (const foreignKey of this.foreignKeys) {
      const key = foreignKey.child === row.target.table ? keyIn(row, foreignKey.columns) : undefined;
      if (key !== undefined) yield [getOrCreate(this.keys, foreignKey, () => new Map()), key];
    }
  }

  private *offeredBy(row: Row): Generator<[Map<string, string | undefined>, string]> {
    for (const [{ parent, references }, keys] of this.keys) {
      const key = parent === row.target.table ? keyIn(row, references) : undefined;
      if (key !== undefined && keys.has(key.toLowerCase())) yield [keys, key];
    }
  }

  noteReferences(row: Row): void {
    for (const [keys, key] of this.referredBy(row)) keys.set(key.toLowerCase(), undefined);
  }

  isReferred(row: Row): boolean {
    return !this.offeredBy(row).next().done;
  }

  /** If all the row's parents are in, counts it as in too. */
  admits(row: Row): boolean {
    for (const [keys, key] of this.referredBy(row)) if (keys.get(key.toLowerCase()) !== key) return false;
    for (const [keys, key] of this.offeredBy(row)) keys.set(key.toLowerCase(), key);
    return true;
  }
}

/**
 * For tables that refer to themselves or each other. A row goes in at once if its parents are in. Of the others,
 * those that are parents themselves are held and ordered together, and the rest are made again after them.
 */
function* parentsFirst(runs: (() => Row[])[], keys: ReferredKeys): Portions {
  const room = roomForOrdering();
  const held: Row[] = [];
  const postponed = new Map<() => Row[], number[]>();
  for (const run of runs) {
    const ready = run().filter((row, index) => {
      if (keys.admits(row)) return true;
      if (keys.isReferred(row)) {
        room.add(row);
        held.push(row);
      } else getOrCreate(postponed, run, () => []).push(index);
      return false;
    });
    yield { members: ready, cyclic: false };
  }
  yield { members: held, cyclic: true };
  for (const [run, indexes] of postponed) {
    const rows = run();
    yield { members: indexes.map((index) => rows[index] as Row), cyclic: false };
  }
}

/** A group's rows in the order to write them, with as few pages open at a time as that order allows. */
export function* inPortions({ members, cyclic }: Group<Member>): Portions {
  const whole = (): Group<Row> => ({ members: allRowsOf(members), cyclic });
  if (members.every(({ kind }) => kind === 'row')) return yield whole();
  const tables = unique(members.map(({ target }) => target.table));
  const used = tables
    .flatMap(({ foreignKeys }) => foreignKeys)
    .filter(
      ({ parent, columns }) =>
        tables.includes(parent) && columns.every((column) => countFilled(members, column) > 0),
    );
  const ids = givenIds(members);
  const hasLinks = members.some((member) => member.kind === 'row' && member.links.length > 0);
  // Generated ids have to stay clear of all given ones, and links within a cycle may lead anywhere.
  if (ids.includes('some') || (cyclic && hasLinks)) return yield whole();
  if (used.length === 0) {
    for (const run of runsOf(members)) yield Array.isArray(run) ? { members: run, cyclic: false } : run;
    return;
  }
  // A setter may change a key, and generated ids depend on the order.
  if (ids.includes('none') || members.some(({ target }) => target.viaModel)) return yield whole();
  const runs = runsOf(members).map((run) => () => (Array.isArray(run) ? run : run.open()));
  const keys = new ReferredKeys(used);
  for (const run of runs) {
    const rows = run();
    if (rows.some(dependsOnOrder)) return yield whole();
    for (const row of rows) keys.noteReferences(row);
  }
  yield* parentsFirst(runs, keys);
}
