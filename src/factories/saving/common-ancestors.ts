import type { Model } from 'sequelize';
import { messageOf, type TidyError } from '../../errors';
import { getOrCreate } from '../../support/collections';
import type { Row } from '../../writer/rows';
import type { Target } from '../../writer/targets';
import { generatedParts } from '../generated-parts';
import type { Draft } from './draft';

const SAYS_THEY_DIFFER = /\b(same|belongs?|(mis)?match\w*|another|other|different|differs?|across)\b/i;

/**
 * For app code that refuses a row because its made-up parents belong to different tenants, say: one row of each model
 * that was made more than once, for rows of different models. Two users of one friendship are not among them.
 */
export function commonAncestorsOf(draft: Draft, error: TidyError): Model[] {
  const hasReadKey = draft.readAmong(draft.target.table.columns).some((column) => draft.linkOf(column));
  if (!hasReadKey || !SAYS_THEY_DIFFER.test(messageOf(error.cause))) return [];
  const found = new Map<Target, { instances: Set<Model>; children: Set<Target> }>();
  const reached = new Set<Row>([draft.row]);
  for (const row of reached)
    for (const { source } of row.links) {
      if (source.kind !== 'row') continue;
      const { instance, target } = source;
      if (!instance || !generatedParts.get(instance)?.isImplied) continue;
      reached.add(source);
      const { instances, children } = getOrCreate(found, target, () => ({
        instances: new Set<Model>(),
        children: new Set<Target>(),
      }));
      instances.add(instance);
      children.add(row.target);
    }
  return [...found.values()].flatMap(({ instances, children }) =>
    instances.size > 1 && children.size > 1 ? [...instances].slice(0, 1) : [],
  );
}
