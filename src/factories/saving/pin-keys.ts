import type { Column } from '../../schema/table';
import { integerOrDigits } from '../../schema/values';
import type { Session } from '../../session/session';
import { groupBy, unique } from '../../support/collections';
import type { Draft } from './draft';

/** Gives rows the keys that the database would have generated, where they must be known before the insert. Those that have one keep it. */
export async function pinKeys(session: Session, keys: [Draft, Column][]): Promise<void> {
  const unknown = keys.filter(([draft, column]) => draft.valueOf(column) == null);
  for (const [column, some] of groupBy(unknown, ([, column]) => column)) {
    const waiting = unique(some.map(([draft]) => draft));
    const { table } = some[0][0].target;
    const ids = column.counter
      ? await session.dialect.counters.draw(session, table, column, waiting.length)
      : undefined;
    waiting.forEach((draft, index) =>
      ids ? draft.hold(column, integerOrDigits(String(ids[index]))) : draft.makeUp(column),
    );
  }
}
