import type { Column } from '../../schema/catalogue';
import { dependencyOrder } from '../../schema/dependency-order';
import { integerOrDigits } from '../../schema/values';
import type { Session } from '../../session/session';
import { getOrCreate } from '../../support/collections';
import type { Row } from '../../writer/rows';
import type { Draft } from './draft';
import { chainOf } from './foreign-keys';
import type { InstanceGraph } from './instance-graph';

/** Rows that require each other can go in only together, and so must know their keys beforehand. */
export async function pinKeysInCycles(
  session: Session,
  graph: InstanceGraph,
  closers: Set<Row>,
): Promise<void> {
  const unwritten = graph.rows.filter(({ state }) => state === 'new');
  const groups = dependencyOrder(unwritten, ({ links }) =>
    links.flatMap(({ source }) => (source.kind === 'row' ? source : [])),
  );
  const unknown = new Map<Column, Set<Draft>>();
  for (const { members } of groups.filter((group) => group.members.some((row) => closers.has(row))))
    for (const link of members.flatMap(({ links }) => links)) {
      if (!members.includes(link.source as Row)) continue;
      const { source, from } = chainOf(link).at(-1) ?? link;
      const draft = graph.drafts.get(source as Row);
      if (!draft || !members.includes(draft.row)) continue;
      // Keys that are taken from each other have to start somewhere.
      draft.row.links = draft.row.links.filter(({ column }) => column !== from);
      if (draft.valueOf(from) == null) getOrCreate(unknown, from, () => new Set()).add(draft);
    }
  closers.clear();
  for (const [column, set] of unknown) {
    const drafts = [...set];
    const { table } = (drafts[0] as Draft).target;
    const ids = column.counter
      ? await session.dialect.counters.draw(session, table, column, drafts.length)
      : undefined;
    drafts.forEach((draft, index) =>
      ids ? draft.hold(column, integerOrDigits(String(ids[index]))) : draft.makeUp(column),
    );
  }
}
