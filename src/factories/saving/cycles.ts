import { dependencyOrder } from '../../schema/dependency-order';
import type { Column } from '../../schema/table';
import type { Session } from '../../session/session';
import type { Row } from '../../writer/rows';
import type { Draft } from './draft';
import type { InstanceGraph } from './instance-graph';
import { pinKeys } from './pin-keys';
import { originOf } from './shared-values';

/** Rows that require each other can go in only together, and so must know their keys beforehand. */
export async function pinKeysInCycles(
  session: Session,
  { rows, drafts }: InstanceGraph,
  cycleClosers: Set<Row>,
): Promise<void> {
  const groups = dependencyOrder(
    rows.filter(({ state }) => state === 'new'),
    (row) => [
      ...row.links.map(({ source }) => source as Row),
      ...(drafts.get(row)?.takenKeys?.values() ?? []),
    ],
  );
  const keys: [Draft, Column][] = [];
  for (const { members } of groups.filter(
    ({ cyclic, members }) => cyclic && members.some((row) => cycleClosers.has(row)),
  ))
    for (const slot of members.flatMap((row) => row.links.map(({ column }) => ({ row, column })))) {
      const { row, column } = originOf(slot);
      const draft = drafts.get(row);
      if (!draft || row.state !== 'new') continue;
      // Keys that are taken from each other have to start somewhere.
      row.links = row.links.filter((link) => link.column !== column);
      keys.push([draft, column]);
    }
  await pinKeys(session, keys);
}
