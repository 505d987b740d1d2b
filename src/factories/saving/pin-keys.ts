import type { Column } from '../../schema/catalogue';
import { integerOrDigits } from '../../schema/values';
import type { Session } from '../../session/session';
import type { Draft } from './draft';

/** Gives rows the keys that the database would have generated, for those who must know them before the insert. */
export async function pinKeys(session: Session, unknown: Map<Column, Set<Draft>>): Promise<void> {
  for (const [column, set] of unknown) {
    const waiting = [...set];
    const { table } = (waiting[0] as Draft).target;
    const ids = column.counter
      ? await session.dialect.counters.draw(session, table, column, waiting.length)
      : undefined;
    waiting.forEach((draft, index) =>
      ids ? draft.hold(column, integerOrDigits(String(ids[index]))) : draft.makeUp(column),
    );
  }
}
