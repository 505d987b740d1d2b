import type { Model } from 'sequelize';
import {
  type AnyModel,
  associationsOf,
  type Attribute,
  type DataType,
  modelInternals,
  targetKeyOf,
} from '../sequelize/internals';
import { isSameModel } from '../sequelize/model-family';
import { polymorphicKeysOf } from '../sequelize/polymorphic-keys';
import { ownerFor } from './polymorphism';

/** An attribute that is a foreign key, and the model and attribute that it refers to. */
export interface RequiredParent {
  attribute: Attribute;
  model: AnyModel;
  key: string;
  /** The name of the `belongsTo`, if there is one. */
  as: string | undefined;
}

/** By itself, together with other columns, or only among the rows of a partial index. */
export type Uniqueness = 'alone' | 'jointly' | 'partly';

/** The strictest that these indexes ask of a column that is in all of them. */
export function uniquenessIn(indexes: { width: number; isPartial: boolean }[]): Uniqueness | undefined {
  const whole = indexes.filter(({ isPartial }) => !isPartial);
  if (whole.length === 0) return indexes.length > 0 ? 'partly' : undefined;
  return whole.some(({ width }) => width === 1) ? 'alone' : 'jointly';
}

/** What a model requires of a new row. */
export interface ModelRequirements {
  /** Required attributes with no default. */
  values: Attribute[];
  /** Attributes whose default is a random UUID. */
  randomDefaults: Attribute[];
  parents: RequiredParent[];
  /** By attribute name. */
  uniqueness: Map<string, Uniqueness | undefined>;
}

export function parentOf(model: AnyModel, attribute: Attribute): RequiredParent | undefined {
  const found = Object.entries(associationsOf(model)).find(
    ([, { associationType, foreignKey }]) =>
      associationType === 'BelongsTo' && foreignKey === attribute.fieldName,
  );
  if (found)
    return {
      attribute,
      model: found[1].target,
      key: targetKeyOf(found[1]),
      as: found[0],
    };
  const owner = polymorphicKeysOf(model).find(({ foreignKey }) => foreignKey === attribute.fieldName)
    ?.owners[0];
  if (owner) return { attribute, model: owner.model, key: owner.key, as: undefined };
  // Only the other side has declared the association, as with a join table.
  const { model: table, key: field } =
    (typeof attribute.references === 'string' ? { model: attribute.references } : attribute.references) ?? {};
  const tableName =
    typeof table === 'string' ? table : (table as { tableName?: string } | undefined)?.tableName;
  const parent = Object.values(model.sequelize?.models ?? {}).find(
    (candidate) => candidate.tableName === tableName,
  );
  const key =
    parent &&
    Object.values(modelInternals(parent).rawAttributes).find((candidate) => candidate.field === field);
  if (parent)
    return { attribute, model: parent, key: key?.fieldName ?? parent.primaryKeyAttribute, as: undefined };
  // With `constraints: false`, not even the attribute says so.
  const joining = Object.values(model.sequelize?.models ?? {})
    .flatMap((other) => Object.values(associationsOf(other)))
    .find(
      ({ through, foreignKey, otherKey }) =>
        through && isSameModel(through.model, model) && [foreignKey, otherKey].includes(attribute.fieldName),
    );
  if (!joining) return undefined;
  const [end, endKey] =
    joining.foreignKey === attribute.fieldName
      ? [joining.source, joining.sourceKey]
      : [joining.target, joining.targetKey];
  return { attribute, model: end, key: endKey ?? end.primaryKeyAttribute, as: undefined };
}

/** For a polymorphic key, the parent that the type in `values` names. */
export function withOwner(
  model: AnyModel,
  parent: RequiredParent,
  values: Record<string, unknown>,
  reused: readonly Model[],
): RequiredParent {
  const { attribute } = parent;
  const key = polymorphicKeysOf(model).find(({ foreignKey }) => foreignKey === attribute.fieldName);
  const owner = key && ownerFor(key, values, reused);
  if (!owner) return parent;
  const association = Object.values(associationsOf(model)).find(
    ({ associationType, foreignKey, target }) =>
      associationType === 'BelongsTo' &&
      foreignKey === attribute.fieldName &&
      isSameModel(target, owner.model),
  );
  return { attribute, model: owner.model, key: owner.key, as: association?.as };
}

function uniquenessOf(model: AnyModel): ModelRequirements['uniqueness'] {
  const { uniqueKeys, _indexes: indexes, tableAttributes } = modelInternals(model);
  const attributes = Object.values(tableAttributes);
  const key = attributes.filter(({ primaryKey }) => primaryKey).map(({ field }) => field);
  const sets = [
    ...[{ fields: key }, ...Object.values(uniqueKeys)].map(({ fields }) => ({
      names: fields,
      isPartial: false,
    })),
    ...indexes
      .filter(({ unique }) => unique)
      .map(({ fields = [], where }) => ({
        names: fields.map((field) => (typeof field === 'string' ? field : (field.name ?? field.attribute))),
        isPartial: where !== undefined,
      })),
  ].map((set) => ({ ...set, width: set.names.length }));
  return new Map(
    attributes.map(({ field, fieldName }) => [
      fieldName,
      uniquenessIn(sets.filter(({ names }) => names.includes(field) || names.includes(fieldName))),
    ]),
  );
}

export const isVirtual = ({ type }: Attribute): boolean => typeof type !== 'string' && type.key === 'VIRTUAL';

const requirementsByModel = new WeakMap<object, ModelRequirements>();

/** Read on first use, so that associations may be declared after the factory. Sequelize replaces `tableAttributes` with each. */
export function requirementsOf(model: AnyModel): ModelRequirements {
  const { rawAttributes, tableAttributes, _timestampAttributes: stamps } = modelInternals(model);
  let requirements = requirementsByModel.get(tableAttributes);
  if (requirements) return requirements;
  const attributes = Object.values(tableAttributes);
  // Virtual ones last, so that their setters win: a password's may fill in the hash.
  const virtuals = Object.values(rawAttributes).filter(isVirtual);
  const required = [...attributes, ...virtuals].filter(
    ({ allowNull, primaryKey, autoIncrement, autoIncrementIdentity, defaultValue, fieldName }) =>
      (allowNull === false || primaryKey) &&
      !autoIncrement &&
      !autoIncrementIdentity &&
      defaultValue == null &&
      !Object.values(stamps).includes(fieldName),
  );
  const types = polymorphicKeysOf(model).flatMap(({ typeAttributes }) => typeAttributes);
  const parents = required.flatMap((attribute) => parentOf(model, attribute) ?? []);
  requirements = {
    values: required.filter(
      (attribute) =>
        !types.includes(attribute.fieldName) && !parents.some((parent) => parent.attribute === attribute),
    ),
    randomDefaults: attributes.filter(({ defaultValue }) =>
      /^UUIDV[14]$/.test((defaultValue as DataType | undefined)?.key ?? ''),
    ),
    parents,
    uniqueness: uniquenessOf(model),
  };
  requirementsByModel.set(tableAttributes, requirements);
  return requirements;
}
