import type { Model } from 'sequelize';
import {
  allAssociationsAround,
  type AnyModel,
  type Attribute,
  belongsTosOf,
  modelInternals,
  targetKeyOf,
} from '../sequelize/internals';
import { isSameModel } from '../sequelize/model-family';
import { polymorphicKeyNamed } from '../sequelize/polymorphic-keys';
import { ownerFor } from './polymorphism';

interface ParentKey {
  model: AnyModel;
  key: string;
}

/** An attribute that is a foreign key, and the model and attribute that it refers to. */
export interface RequiredParent extends ParentKey {
  attribute: Attribute;
  /** The name of the `belongsTo`, if there is one. */
  as: string | undefined;
}

/** For an association that only the other side has declared, as with a join table. */
function referencedBy(model: AnyModel, { references }: Attribute): ParentKey | undefined {
  const { model: table, key: field } =
    (typeof references === 'string' ? { model: references } : references) ?? {};
  const tableName =
    typeof table === 'string' ? table : (table as { tableName?: string } | undefined)?.tableName;
  const parent = Object.values(model.sequelize?.models ?? {}).find(
    (candidate) => candidate.tableName === tableName,
  );
  if (!parent) return undefined;
  const key = Object.values(modelInternals(parent).rawAttributes).find(
    (candidate) => candidate.field === field,
  );
  return { model: parent, key: key?.fieldName ?? parent.primaryKeyAttribute };
}

/** For a join table with `constraints: false`, whose attributes have no `references`. */
function joinedBy(model: AnyModel, { fieldName }: Attribute): ParentKey | undefined {
  const joining = allAssociationsAround(model).find(
    ({ through, foreignKey, otherKey }) =>
      through && isSameModel(through.model, model) && [foreignKey, otherKey].includes(fieldName),
  );
  if (!joining) return undefined;
  const [end, key] =
    joining.foreignKey === fieldName
      ? [joining.source, joining.sourceKey]
      : [joining.target, joining.targetKey];
  return { model: end, key: key ?? end.primaryKeyAttribute };
}

/** What the models say that an attribute refers to. The table's foreign keys have no part in it. */
export function parentOf(model: AnyModel, attribute: Attribute): RequiredParent | undefined {
  const { fieldName } = attribute;
  const association = belongsTosOf(model).find(({ foreignKey }) => foreignKey === fieldName);
  const parent = association
    ? { model: association.target, key: targetKeyOf(association) }
    : (polymorphicKeyNamed(model, fieldName)?.owners[0] ??
      referencedBy(model, attribute) ??
      joinedBy(model, attribute));
  return parent && { attribute, model: parent.model, key: parent.key, as: association?.as };
}

/** For a polymorphic key, the parent that the type in `values` names. */
export function withOwner(
  model: AnyModel,
  parent: RequiredParent,
  values: Record<string, unknown>,
  reused: readonly Model[],
): RequiredParent {
  const { attribute } = parent;
  const key = polymorphicKeyNamed(model, attribute.fieldName);
  const owner = key && ownerFor(key, values, reused);
  if (!owner) return parent;
  const association = belongsTosOf(model).find(
    ({ foreignKey, target }) => foreignKey === attribute.fieldName && isSameModel(target, owner.model),
  );
  return { attribute, model: owner.model, key: owner.key, as: association?.as };
}
