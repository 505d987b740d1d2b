import type { Column } from '../schema/table';
import { type Attribute, modelInternals } from '../sequelize/internals';
import { getOrCreate } from '../support/collections';
import type { Target } from './targets';

interface ModelDefault {
  column: Column;
  attribute: Attribute;
  valueAt: (now: Date) => unknown;
}

function listDefaults({ model, attributes }: Target): ModelDefault[] {
  if (!model) return [];
  const { _timestampAttributes: stamps, _defaultValues: defaults } = modelInternals(model);
  return [...attributes].flatMap(([column, attribute]): ModelDefault[] => {
    const { fieldName } = attribute;
    const isStamp = fieldName === stamps.createdAt || fieldName === stamps.updatedAt;
    if (column.generated || !(isStamp || defaults[fieldName])) return [];
    return [{ column, attribute, valueAt: (now) => defaults[fieldName]?.() ?? (isStamp ? now : undefined) }];
  });
}

const known = new WeakMap<Target, ModelDefault[]>();

/** The columns that a table's model gives a default or a timestamp, where a row leaves them out. */
export const modelDefaultsOf = (target: Target): ModelDefault[] =>
  getOrCreate(known, target, () => listDefaults(target));
