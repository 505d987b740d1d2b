import type { Column } from '../../schema/table';
import type { Session } from '../../session/session';
import { evaluate } from '../checks/evaluate';
import { type Operand, operandOf } from '../checks/operands';
import type { Draft } from './draft';
import type { InstanceGraph } from './instance-graph';
import { pinKeys } from './pin-keys';

/** Two new parents in one table, whose keys a check wants in a certain order. */
interface OrderedPair {
  key: Column;
  lower: Draft;
  higher: Draft;
}

function pairsOf(draft: Draft, { drafts }: InstanceGraph): OrderedPair[] {
  const newParent = (column: Column): { column: Column; key: Column; parent: Draft } | never[] => {
    const link = draft.linkOf(column);
    const parent = link?.source.kind === 'row' && link.source.state === 'new' && drafts.get(link.source);
    return parent && parent.isOpen(link.from) ? { column, key: link.from, parent } : [];
  };
  return draft.rules.checks.flatMap(({ columns, condition }) => {
    const [one, other] = columns.length > 1 ? columns.flatMap(newParent) : [];
    if (!one || one.key !== other?.key || one.parent === other.parent) return [];
    const failsWith = (first: Operand, second: Operand): boolean =>
      evaluate(condition, (column) =>
        column === one.column ? first : column === other.column ? second : draft.operandOf(column),
      ) === 0;
    if (failsWith(1, 2) === failsWith(2, 1)) return [];
    const [lower, higher] = failsWith(1, 2) ? [other, one] : [one, other];
    return { key: one.key, lower: lower.parent, higher: higher.parent };
  });
}

/** Meets a check such as `CHECK (user_id < friend_id)` by letting the two parents trade keys. */
export async function orderParentKeys(
  session: Session,
  graph: InstanceGraph,
  drafts: Draft[],
): Promise<void> {
  const pairs = drafts.flatMap((draft) => (draft.row.links.length > 1 ? pairsOf(draft, graph) : []));
  await pinKeys(
    session,
    pairs.flatMap(({ key, lower, higher }) =>
      [lower, higher].map((parent): [Draft, Column] => [parent, key]),
    ),
  );

  const isInverted = ({ key, lower, higher }: OrderedPair): boolean =>
    (operandOf(key, lower.valueOf(key)) as string) > (operandOf(key, higher.valueOf(key)) as string);
  // Checks that contradict each other would go on trading, and are left to the database.
  for (let rounds = pairs.length; rounds > 0 && pairs.some(isInverted); rounds--)
    for (const pair of pairs) {
      if (!isInverted(pair)) continue;
      const { key, lower, higher } = pair;
      const held = lower.valueOf(key);
      lower.hold(key, higher.valueOf(key));
      higher.hold(key, held);
    }
}
