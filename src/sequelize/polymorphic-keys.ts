import { getOrCreate, groupBy, unique } from '../support/collections';
import {
  allAssociationsAround,
  type AnyModel,
  type AssociationInternals,
  belongsTosOf,
  modelInternals,
  sourceKeyOf,
} from './internals';
import { definedModel, isSameModel } from './model-family';

type Values = Record<string, unknown>;

/** One of the models that a polymorphic key can refer to. */
export interface Owner {
  model: AnyModel;
  key: string;
  /** What marks a row as this model's. */
  type: Values;
}

/** A foreign key whose table is named by other attributes. */
export interface PolymorphicKey {
  foreignKey: string;
  typeAttributes: string[];
  owners: Owner[];
}

const NAMES_A_TYPE = /type|kind|model|class|table|entity|able$/i;

const scopeOf = ({ through, scope }: AssociationInternals): Values => (through ? through.scope : scope) ?? {};
const isPlainValue = (value: unknown): boolean => typeof value === 'string' || typeof value === 'number';

/** What all of a model's associations agree on. The rest narrows one of them, as `drafts` does with a status. */
function ownerOf([first, ...others]: [AssociationInternals, ...AssociationInternals[]]): Owner {
  const shared = Object.entries(scopeOf(first)).filter(
    ([name, value]) => isPlainValue(value) && others.every((other) => scopeOf(other)[name] === value),
  );
  return { model: first.source, key: sourceKeyOf(first), type: Object.fromEntries(shared) };
}

function typeAttributesOf(model: AnyModel, foreignKey: string, owners: Owner[]): string[] {
  const { rawAttributes } = modelInternals(model);
  const inScopes = unique(owners.flatMap(({ type }) => Object.keys(type))).filter((name) => {
    const values = unique(owners.flatMap(({ type }) => type[name] ?? []));
    const namesOwner = owners.some(({ model: { name: modelName, tableName }, type }) =>
      [modelName, tableName].some((one) => one.toLowerCase() === String(type[name]).toLowerCase()),
    );
    const mayVary = !rawAttributes[foreignKey]?.references;
    return (
      name in rawAttributes && (values.length > 1 || (mayVary && (namesOwner || NAMES_A_TYPE.test(name))))
    );
  });
  if (inScopes.length > 0) return inScopes;
  // Only `belongsTo` is declared, which has no scope to tell the type.
  const parents = belongsTosOf(model).filter((association) => association.foreignKey === foreignKey);
  const role = foreignKey.replace(/_?id$/i, '').toLowerCase();
  const expected = `${role}type`;
  // Beside `userId`, `userType` says what sort of user it is.
  const isOpen = ({ target }: AssociationInternals): boolean =>
    !rawAttributes[foreignKey]?.references &&
    target.name.replaceAll('_', '').toLowerCase() !== role.replaceAll('_', '');
  return unique(parents.map(({ target }) => target.tableName)).length > 1 || parents.some(isOpen)
    ? Object.keys(rawAttributes).filter((name) => name.toLowerCase().replace(/_(?=type$)/, '') === expected)
    : [];
}

const known = new WeakMap<object, PolymorphicKey[]>();

/** Sequelize replaces `tableAttributes` with each association that touches the model. */
export function polymorphicKeysOf(model: AnyModel): PolymorphicKey[] {
  return getOrCreate(known, modelInternals(model).tableAttributes, () => {
    const incoming = allAssociationsAround(model).filter(
      ({ associationType, target, through }) =>
        associationType !== 'BelongsTo' && isSameModel(through?.model ?? target, model),
    );
    return unique([...incoming, ...belongsTosOf(model)].map(({ foreignKey }) => foreignKey)).flatMap(
      (foreignKey) => {
        const byOwner = groupBy(
          incoming.filter((association) => association.foreignKey === foreignKey),
          ({ source }) => definedModel(source),
        );
        const all = [...byOwner.values()].map(ownerOf);
        const typeAttributes = typeAttributesOf(model, foreignKey, all);
        const owners = all
          .filter(({ type }) => typeAttributes.some((name) => name in type))
          .map((owner) => ({
            ...owner,
            type: Object.fromEntries(
              Object.entries(owner.type).filter(([name]) => typeAttributes.includes(name)),
            ),
          }));
        return typeAttributes.length > 0 ? { foreignKey, typeAttributes, owners } : [];
      },
    );
  });
}

export const polymorphicKeyNamed = (model: AnyModel, foreignKey: string): PolymorphicKey | undefined =>
  polymorphicKeysOf(model).find((key) => key.foreignKey === foreignKey);
