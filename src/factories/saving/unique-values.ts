import type { Column } from '../../schema/table';
import type { Session } from '../../session/session';
import { chunk, groupBy } from '../../support/collections';
import type { Row } from '../../writer/rows';
import { evaluate } from '../checks/evaluate';
import type { Index } from '../checks/table-rules';
import type { ValueSource } from '../values/value-generator';
import { literalOf } from './cells';
import type { Draft } from './draft';
import { meetChecks } from './meet-checks';
import { chainOf } from './shared-values';

const ASKED_AT_ONCE = 200;
/** For one row, where the values are too many to go through. */
const MOST_DRAWS = 70_000;
const MOST_DRAWS_OF_PATTERNS = 2000;
/** A prime, so that these steps reach every value, and soon leave a stretch that is taken. */
const STRIDE = 1_000_003;

/** A row's entry in a unique index. */
interface Entry {
  /** The same for entries that collide. */
  key: string;
  /** Finds an existing row with it. Undefined where there can be none, since a parent is new. */
  condition: string | undefined;
}

/** For an error which says that no value is left, the row that needed one. */
export const exhaustedBy = new WeakMap<object, Draft>();

const numbers = new WeakMap<Row, number>();
let rowCount = 0;

/** Undefined if the row has none, or that cannot be told. */
function entryOf(draft: Draft, { terms, where }: Index): Entry | undefined {
  const inside = where ? evaluate(where.condition, (column) => draft.operandOf(column)) : 1;
  if (inside === 0 || inside === null) return undefined;
  const keys: string[] = [];
  let conditions: string[] | undefined = where ? [`(${where.sql})`] : [];
  for (const { column, ignoresCase } of terms) {
    const link = draft.linkOf(column);
    const parent = link && (chainOf(link).at(-1)?.source as Row);
    if (parent?.state === 'new' || parent?.state === 'batched') {
      if (!numbers.has(parent)) numbers.set(parent, ++rowCount);
      keys.push(`#${numbers.get(parent)}`);
      conditions = undefined;
      continue;
    }
    const value = draft.valueOf(column);
    const byDefault =
      value === undefined && column.kind !== 'timestamp' ? draft.rules.defaultOf(column) : undefined;
    const known =
      value ?? (column.kind === 'boolean' && typeof byDefault === 'number' ? byDefault !== 0 : byDefault);
    if (known == null) return undefined;
    const literal = literalOf(draft.target, column, known);
    // A collation may not mind the letter case either.
    keys.push(literal.toLowerCase());
    conditions?.push(ignoresCase ? `lower(${column.sql}) = lower(${literal})` : `${column.sql} = ${literal}`);
  }
  return { key: JSON.stringify(keys), condition: conditions?.join(' AND ') };
}

const isMadeUp = (draft: Draft, column: Column): boolean =>
  draft.sourceOf(column) !== undefined && !draft.rules.foreignKeyColumns.has(column);

const madeUpIn = (draft: Draft, { columns }: Index): Column[] =>
  columns.filter((column) => isMadeUp(draft, column));

/** What finds the existing rows that a made-up value of this row collides with. */
export const collisionsOf = (draft: Draft): string[] =>
  draft.rules.indexes.flatMap(
    (index) => (madeUpIn(draft, index).length > 0 && entryOf(draft, index)?.condition) || [],
  );

/** Goes through the combinations of a row's made-up values in an index. */
function* redraws(draft: Draft, index: Index): Generator<void> {
  const columns = madeUpIn(draft, index);
  const sources = columns.map((column) => draft.sourceFor(column));
  const starts = sources.map((source) => source.advance());
  const most = sources.some(({ range }) => range.mayRepeat) ? MOST_DRAWS_OF_PATTERNS : MOST_DRAWS;
  const total = sources.reduce((product, { size }) => product * size, 1);
  for (let draw = 0; draw < Math.min(total, most); draw++) {
    let rest = draw;
    sources.forEach(({ range, size }, at) => {
      draft.makeUp(columns[at] as Column, range.at(((starts[at] ?? 0) + (rest % size) * STRIDE) % size));
      rest = Math.floor(rest / size);
    });
    yield void meetChecks(draft, (column) => draft.rules.foreignKeyColumns.has(column), false);
  }
  // Only the database can tell whether the row lies inside a partial index.
  const isSure = !index.where || evaluate(index.where.condition, (column) => draft.operandOf(column)) === 1;
  if (!isSure) return;
  const error = (sources[0] as ValueSource).exhausted();
  exhaustedBy.set(error, draft);
  throw error;
}

async function takenAmong(session: Session, from: string, conditions: string[]): Promise<number[]> {
  const cases = conditions.map((condition, position) => `WHEN ${condition} THEN ${position}`).join(' ');
  const sql = `SELECT CASE ${cases} END AS position FROM ${from} WHERE ${conditions.join(' OR ')}`;
  return (await session.rows<{ position: number }>(sql)).map(({ position }) => Number(position));
}

/** Returns whether any value had to change. */
async function freeIndex(session: Session, index: Index, all: Draft[], afterRace: boolean): Promise<boolean> {
  const isDoubtful = (draft: Draft): boolean =>
    (afterRace || !index.columns.some((column) => draft.sourceOf(column)?.isSparse)) &&
    index.columns.some((column) => isMadeUp(draft, column));
  let unsure = all.filter(isDoubtful);
  if (unsure.length === 0) return false;
  const { from } = (all[0] as Draft).target.table;
  const taken = new Set(
    all.flatMap((draft) => (isDoubtful(draft) ? [] : (entryOf(draft, index)?.key ?? []))),
  );
  const drawing = new Map<Draft, Generator<void>>();
  while (unsure.length > 0) {
    const asked: [Draft, string][] = [];
    for (const draft of unsure) {
      let entry = entryOf(draft, index);
      while (entry && taken.has(entry.key)) {
        if (!drawing.has(draft) && afterRace)
          for (const column of madeUpIn(draft, index)) draft.sourceFor(column).leap();
        if (!drawing.has(draft)) drawing.set(draft, redraws(draft, index));
        entry = drawing.get(draft)?.next().done ? undefined : entryOf(draft, index);
      }
      if (entry) taken.add(entry.key);
      if (entry?.condition) asked.push([draft, entry.condition]);
    }
    const colliding = new Set<Draft>();
    for (const some of chunk(asked, ASKED_AT_ONCE))
      for (const at of await takenAmong(
        session,
        from,
        some.map(([, condition]) => condition),
      ))
        colliding.add(some[at]?.[0] as Draft);
    unsure = [...colliding];
  }
  return drawing.size > 0;
}

/** Replaces made-up values that a unique index already holds: before a first try only those from small ranges, and after a collision all. */
export async function avoidCollisions(session: Session, drafts: Draft[], afterRace: boolean): Promise<void> {
  for (const [{ indexes }, some] of groupBy(drafts, ({ rules }) => rules)) {
    // A value that is new for one index may be taken in another.
    for (let rounds = 0, settled = 0; settled < indexes.length && rounds < 20 * indexes.length; rounds++)
      settled = (await freeIndex(session, indexes[rounds % indexes.length] as Index, some, afterRace))
        ? 1
        : settled + 1;
  }
}
