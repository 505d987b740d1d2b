import { type AnyModel, belongsTosOf, modelInternals } from '../sequelize/internals';
import { polymorphicKeysOf } from '../sequelize/polymorphic-keys';
import type { Values } from './generated-parts';
import { type InstanceBuilder, takesValue } from './instance-builder';
import { requirementsOf } from './model-requirements';

/** The attributes that the server gives a row, and not the request that creates it. */
function keysAndStampsOf(model: AnyModel): Set<string | undefined> {
  const { rawAttributes, _timestampAttributes: stamps } = modelInternals(model);
  return new Set([
    ...Object.values(rawAttributes).flatMap(({ fieldName, primaryKey, autoIncrement, references }) =>
      primaryKey || autoIncrement || references ? fieldName : [],
    ),
    ...belongsTosOf(model).map(({ foreignKey }) => foreignKey),
    ...polymorphicKeysOf(model).flatMap(({ foreignKey, typeAttributes }) => [foreignKey, ...typeAttributes]),
    ...Object.values(stamps),
  ]);
}

/** The values as they are before any setter. A key or a stamp stays only if the call's own `overrides` have it. */
export function plainAttributes(
  model: AnyModel,
  builder: InstanceBuilder,
  values: Values,
  overrides: Values,
): Values {
  const leftOut = keysAndStampsOf(model);
  const given = Object.entries(values).filter(
    ([name, value]) =>
      takesValue(model, name) && value !== undefined && (!leftOut.has(name) || overrides[name] !== undefined),
  );
  // A password's setter may fill in the hash, which is then no part of a request.
  const filled = model.build(Object.fromEntries(given));
  const required = requirementsOf(model).values.filter(
    ({ fieldName }) => !leftOut.has(fieldName) && filled.getDataValue(fieldName) === undefined,
  );
  const made = builder
    .makeUp(model, required, values)
    .map(([{ fieldName }, , value]): [string, unknown] => [fieldName, value]);
  return Object.fromEntries([...made, ...given]);
}
