import { type AnyModel, type Attribute, type DataType, modelInternals } from '../sequelize/internals';
import { polymorphicKeysOf } from '../sequelize/polymorphic-keys';
import { parentOf, type RequiredParent } from './declared-parents';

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
