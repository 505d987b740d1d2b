import type { Model } from 'sequelize';
import type { TidyError } from '../errors';
import type { AnyModel } from '../sequelize/internals';
import { isSameModel, modelOf } from '../sequelize/model-family';
import { type Owner, type PolymorphicKey, polymorphicKeyNamed } from '../sequelize/polymorphic-keys';
import { cannotGenerate } from './values/errors';

type Values = Record<string, unknown>;

/** Of the owners that the type allows, as far as that is set, one that is reused or else the first. */
export function ownerFor(
  { owners }: PolymorphicKey,
  values: Values,
  reused: readonly Model[],
): Owner | undefined {
  const allowed = owners.filter(({ type }) =>
    Object.entries(type).every(([name, value]) => (values[name] ?? value) === value),
  );
  return allowed.find(({ model }) => reused.some((row) => isSameModel(modelOf(row), model))) ?? allowed[0];
}

/** Marks `child` as belonging to a row of `parent`, unless it was `given` a type. */
export function setType(child: Model, given: Values, foreignKey: string, parent: AnyModel): void {
  const key = polymorphicKeyNamed(modelOf(child), foreignKey);
  const owner = key?.owners.find(({ model }) => isSameModel(model, parent));
  for (const [name, value] of Object.entries(owner?.type ?? {}))
    if (given[name] === undefined) child.setDataValue(name, value);
}

export const unknownType = (model: AnyModel, { foreignKey }: PolymorphicKey, name: string): TidyError =>
  cannotGenerate(
    `${model.name}.${name}`,
    `it says what ${foreignKey} refers to, and no parent with a scoped hasMany or hasOne tells that`,
  );
