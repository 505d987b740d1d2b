import type { Table } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { groupBy } from '../../../support/collections';
import { deleteByKeysInBlock } from '../by-key';
import { asOneBlock, outcomeOf } from '../one-block';
import { isMariadbServer } from '../server';
import { orphansOf, sourceOf } from './dependents';
import { changesIn, entriesAfter, type Entry, entryDeletesOnMariadb } from './entries';
import { NetChanges } from './net-changes';
import type { Cell } from './row-images';
import type { UndoScope } from './undo';
import { isLoss, type WatchedTable } from './watched-table';

/** Deleting its rows takes no reading first, sets nothing off, and calls for no warning. */
const isPlain = ({ table, hasKey, isReferencedByKey }: WatchedTable): boolean =>
  hasKey && isReferencedByKey && table.triggers.length === 0 && !table.keepsHistory;

/** The keys of the new rows that are still there, if the entries are of nothing but new rows in plain tables. */
function createdRows(entries: Entry[], scope: UndoScope): Map<WatchedTable, Cell[][]> | undefined {
  const created = new Map<WatchedTable, Cell[][]>();
  for (const [token, ofTable] of groupBy(changesIn(entries), (entry) => entry.token)) {
    const watched = scope.byToken.get(token);
    if (!watched || !isPlain(watched) || scope.isIgnored(scope.catalogue, watched.table)) return undefined;
    const changes = new NetChanges(watched.key.length);
    for (const entry of ofTable) {
      if (isLoss(entry.action) || entry.shape !== watched.shape) return undefined;
      changes.add(entry);
    }
    const rows = changes.takeUnrestored();
    if (rows.some(({ original }) => original)) return undefined;
    created.set(
      watched,
      rows.filter(({ surplus }) => surplus > 0).map(({ key }) => key),
    );
  }
  return created;
}

/**
 * Most tests change only rows of their own, and those can go in one round trip. It is taken back if an entry has come
 * meanwhile, or a row would be left pointing at nothing. Returns the tables that it touched.
 */
export async function undoQuickly(
  session: Session,
  scope: UndoScope,
  entries: Entry[],
): Promise<Table[] | 'needs checks'> {
  if (!(await isMariadbServer(session))) return 'needs checks';
  const created = [...(createdRows(entries, scope) ?? [])];
  if (created.length === 0) return 'needs checks';
  const { objects, runs, range } = scope;
  const deletes = created.flatMap(([watched, keys]) =>
    deleteByKeysInBlock(watched.table, watched.literalsOf(keys)),
  );
  const orphans = created.flatMap(([watched, keys]) => orphansOf(watched, watched.key, keys));
  const block = await asOneBlock(session, [...entryDeletesOnMariadb(objects, entries), ...deletes], {
    mustFindNothing: [entriesAfter(objects, runs, range.after), ...orphans.map(sourceOf)],
  });
  const isDone = block !== undefined && (await outcomeOf(session.runBlock(block))) === 'done';
  return isDone ? created.map(([{ table }]) => table) : 'needs checks';
}
