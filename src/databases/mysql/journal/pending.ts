import { decodeKey } from '../../../session/key-conditions';
import { selectValues } from '../../../session/select-exact';
import type { Session } from '../../../session/session';
import { chunk } from '../../../support/collections';
import type { PendingChange } from '../../shared/journal';
import { mysqlValues } from '../values';
import { changesIn, readEntries } from './entries';
import { literalOf } from './row-images';
import type { UndoScope } from './undo';
import { isLoss } from './watched-table';

const KEYS_AT_ONCE = 100;

export async function pendingChanges(session: Session, scope: UndoScope): Promise<PendingChange[]> {
  const { objects, catalogue, byToken, runs, range, isIgnored } = scope;
  const listed = changesIn(await readEntries(session, objects, runs, range.after)).flatMap(
    ({ token, action, shape, earlier, later }) => {
      const watched = byToken.get(token);
      if (
        !watched ||
        isLoss(action) ||
        !shape.startsWith(watched.keyShape) ||
        isIgnored(catalogue, watched.table)
      )
        return [];
      return { watched, action, cells: later ?? earlier ?? [] };
    },
  );
  const changes: PendingChange[] = [];
  // The server turns the cells into text: only it knows every character set.
  for (const some of chunk(listed, KEYS_AT_ONCE)) {
    const values = some.flatMap(({ watched, cells }) =>
      watched.key.map((column, at) => mysqlValues.exact(column, literalOf(column, cells[at] ?? null))),
    );
    const exacts = await selectValues(session, values);
    for (const {
      watched: { table, key },
      action,
    } of some)
      changes.push({
        table: table.label,
        key: decodeKey(session.dialect, key, exacts.splice(0, key.length)),
        action,
      });
  }
  return changes;
}
