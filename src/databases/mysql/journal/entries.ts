import type { Session } from '../../../session/session';
import { chunk, groupBy } from '../../../support/collections';
import { JOINED_KEYS } from '../by-key';
import type { JournalObjects } from './definitions';
import { type Cell, cellsOf, identityOf } from './row-images';
import { type Action, isLoss } from './watched-table';

export interface Entry {
  run: number;
  id: string;
  layer: number;
  token: string;
  name: string;
  shape: string;
  action: Action;
  cause: string | null;
  step: number | null;
  earlier: Cell[] | null;
  later: Cell[] | null;
}

type StoredEntry = Omit<Entry, 'earlier' | 'later'> & Record<'earlier' | 'later', Buffer | null>;

const IDS_AT_ONCE = 5000;

/** What follows `FROM` to reach the entries of these runs since a layer. */
export const entriesAfter = ({ journal }: JournalObjects, runs: number[], after: number): string =>
  `${journal} AS entry WHERE run IN (${runs.join(', ')}) AND layer > ${after}`;

/** Oldest first. */
export async function readEntries(
  session: Session,
  objects: JournalObjects,
  runs: number[],
  after: number,
): Promise<Entry[]> {
  const rows = await session.rows<StoredEntry>(`
    SELECT run, CAST(entry.id AS CHAR) AS id, layer, token, name, shape, action, CAST(cause AS CHAR) AS cause, step, earlier, later
    FROM ${entriesAfter(objects, runs, after)} ORDER BY entry.id`);
  return rows.map(({ earlier, later, action, ...fields }) => {
    // An image that was too long for the server is null.
    const isWhole = isLoss(action) || ((action === 'insert' || earlier) && (action === 'delete' || later));
    return {
      ...fields,
      action: isWhole ? action : 'too long',
      earlier: earlier && cellsOf(earlier),
      later: later && cellsOf(later),
    };
  });
}

/** By id, since a transaction that commits meanwhile adds entries that have not been read. */
const byIds = (entries: Entry[], most: number, statement: (run: number, ids: string[]) => string): string[] =>
  [...groupBy(entries, (entry) => entry.run)].flatMap(([run, all]) =>
    chunk(
      all.map(({ id }) => id),
      most,
    ).map((ids) => statement(run, ids)),
  );

/** For an `IN` list MySQL may read all of the run's entries, and so wait for those of an open transaction. */
export const entryDeletes = ({ journal }: JournalObjects, entries: Entry[]): string[] =>
  byIds(entries, JOINED_KEYS, (run, ids) => {
    const list = ids.map((id) => `SELECT CAST(${id} AS UNSIGNED) AS tidy_id`).join(' UNION ALL ');
    return `DELETE ${journal} FROM (${list}) AS tidy_ids STRAIGHT_JOIN ${journal} FORCE INDEX (PRIMARY) ON run = ${run} AND id = tidy_id`;
  });

/** MariaDB reads only the listed ones, and sooner than by the join. */
export const entryDeletesOnMariadb = ({ journal }: JournalObjects, entries: Entry[]): string[] =>
  byIds(
    entries,
    IDS_AT_ONCE,
    (run, ids) =>
      `DELETE ${journal} FROM ${journal} FORCE INDEX (PRIMARY) WHERE run = ${run} AND id IN (${ids.join(', ')})`,
  );

/** One write's cascades may reach a row by several routes. Each step logs every copy of it, in a table with no key. */
function mergeRoutes(entries: [Entry, ...Entry[]]): Entry[] {
  const [first] = entries;
  const copies = [...groupBy(entries, ({ step }) => step).values()].reduce(
    (most, { length }) => Math.max(most, length),
    0,
  );
  const later = entries.every((entry) => entry.later)
    ? (first.later?.map((cell, at) => (entries.every((entry) => entry.later?.[at]) ? cell : null)) ?? null)
    : null;
  return Array<Entry>(copies).fill({ ...first, later, action: later ? first.action : 'delete' });
}

/** The entries that stand for a change: one for each row that a cascade did reach. */
export function changesIn(entries: Entry[]): Entry[] {
  const rowOf = ({ cause, token, earlier, later }: Entry): string =>
    `${cause} ${token} ${earlier ? `-${identityOf(earlier)}` : `+${identityOf(later ?? [])}`}`;
  const isDirect = ({ step, action }: Entry): boolean => step === null || isLoss(action);
  const causes = entries.filter((entry) => isDirect(entry) && entry.cause !== null);
  const [confirmed, loggedDirectly] = [new Set(causes.map(({ cause }) => cause)), new Set(causes.map(rowOf))];
  const routes = groupBy(
    entries.filter((entry) => !isDirect(entry) && confirmed.has(entry.cause)),
    rowOf,
  );
  return entries.flatMap((entry) => {
    if (isDirect(entry)) return entry;
    const row = rowOf(entry);
    const alike = routes.get(row);
    return alike?.[0] === entry && !loggedDirectly.has(row) ? mergeRoutes(alike) : [];
  });
}
