import type { Model } from 'sequelize';
import { TidyError } from '../errors';
import { isInstance } from '../sequelize/arguments';
import {
  associationsOf,
  instanceInternals,
  modelInternals,
  type AnyModel,
  type AssociationInternals,
} from '../sequelize/internals';
import { isPlainObject } from '../support/collections';
import { suggest } from '../support/suggest';
import { blueprintOf, type Parentage } from './blueprint';
import type { Generator, Supply } from './generator';

type Values = Record<string, unknown>;

/** What a factory made up for an instance, as against what it was told. */
export interface MadeUp {
  /** Each with the value as the instance held it, which the app may have replaced since. */
  values: [Supply, unknown][];
  parents: [Parentage, Model][];
}

export const madeUp = new WeakMap<Model, MadeUp>();

const setProperty = (instance: Model, name: string, value: unknown): void =>
  void Reflect.set(instance, name, value);

function takesValue(model: AnyModel, name: string): boolean {
  if (name in modelInternals(model).rawAttributes || Object.hasOwn(model.options.setterMethods ?? {}, name))
    return true;
  if (Object.hasOwn(model.associations, name)) return false;
  const known = [...Object.keys(modelInternals(model).rawAttributes), ...Object.keys(model.associations)];
  throw new TidyError(
    'UNKNOWN_COLUMN',
    `${model.name} has no attribute or association "${name}".${suggest(name, known)}`,
  );
}

/** Builds the instances of one `build` or `buildList`, with their parents. It needs no database. */
export class Builder {
  private readonly drawn = new Map<Supply, number>();

  constructor(private readonly generator: Generator) {}

  private draw(supply: Supply): unknown {
    const count = (this.drawn.get(supply) ?? 0) + 1;
    if (supply.isUnique && count > supply.size) throw supply.exhausted();
    this.drawn.set(supply, count);
    return supply.next();
  }

  /** `path` is the chain of required parents that led here. `provided` is a foreign key that the caller will fill. */
  build(model: AnyModel, said: Values, path: Parentage[] = [], provided?: string): Model {
    const { generator } = this;
    const blueprint = blueprintOf(model);
    const supplies = (
      generator.seed === undefined ? blueprint.values : [...blueprint.values, ...blueprint.randomDefaults]
    )
      .filter(({ fieldName }) => said[fieldName] === undefined && fieldName !== provided)
      .map((attribute) => generator.supplyOf(model, attribute));
    // What was said comes last, so that its setters win: a password's may fill in the hash.
    const values: Values = {};
    for (const supply of supplies) values[supply.attribute.fieldName] = this.draw(supply);
    const related: [AssociationInternals, unknown][] = [];
    for (const [name, value] of Object.entries(said)) {
      if (takesValue(model, name)) values[name] = value === undefined ? values[name] : value;
      else if (value !== undefined)
        related.push([associationsOf(model)[name] as AssociationInternals, value]);
    }
    const instance = model.build(values);
    const { dataValues } = instanceInternals(instance);

    for (const [association, value] of related) this.relate(instance, association, value);
    const isGiven = ({ attribute: { fieldName } }: Parentage): boolean =>
      said[fieldName] !== undefined ||
      fieldName === provided ||
      related.some(
        ([{ associationType, foreignKey }]) => associationType === 'BelongsTo' && foreignKey === fieldName,
      );
    const parents = blueprint.parents
      .filter((parentage) => !isGiven(parentage))
      .map((parentage): [Parentage, Model] => [parentage, this.buildParent(instance, parentage, path)]);
    madeUp.set(instance, {
      values: supplies.map((supply) => [supply, dataValues[supply.attribute.fieldName]]),
      parents,
    });
    return instance;
  }

  private buildParent(child: Model, parentage: Parentage, path: Parentage[]): Model {
    if (path.some(({ attribute }) => attribute === parentage.attribute)) {
      const cycle = path.slice(path.findIndex(({ attribute }) => attribute === parentage.attribute));
      const names = cycle.map(
        ({ attribute }, index) => `${cycle.at(index - 1)?.model.name}.${attribute.fieldName}`,
      );
      throw new TidyError(
        'CANNOT_GENERATE',
        `Cannot make up a parent for ${names.join(', which needs ')}: the chain of required parents never ends. Give one of them a row or a key.`,
      );
    }
    // The key that is referred to may be optional, but this child needs it.
    const key = modelInternals(parentage.model).rawAttributes[parentage.key];
    const isOptional = key && key.allowNull !== false && !key.primaryKey && key.defaultValue == null;
    const said = isOptional
      ? { [parentage.key]: this.draw(this.generator.supplyOf(parentage.model, key)) }
      : {};
    const parent = this.build(parentage.model, said, [...path, parentage]);
    if (parentage.as) setProperty(child, parentage.as, parent);
    this.copyKey(child, parentage.attribute.fieldName, parent, parentage.key);
    return parent;
  }

  private copyKey(child: Model, foreignKey: string, parent: Model, key: string): void {
    const value = instanceInternals(parent).dataValues[key];
    if (value != null) child.setDataValue(foreignKey, value);
  }

  /** An instance is taken as it is; plain values are overrides for a new one. */
  private relate(instance: Model, association: AssociationInternals, value: unknown): void {
    const { as, target, associationType, foreignKey, isMultiAssociation, source } = association;
    const toInstance = (item: unknown): Model => {
      if (isInstance(item) && (item.constructor as AnyModel).tableName === target.tableName) return item;
      if (isPlainObject(item))
        return this.build(
          target,
          { ...association.scope, ...item },
          [],
          /^Has/.test(associationType) ? foreignKey : undefined,
        );
      throw new TidyError(
        'INVALID_VALUE',
        `"${as}" of ${source.name} takes ${isMultiAssociation ? 'a list of instances' : 'an instance'} of ${target.name}, or values for new ones.`,
      );
    };
    const related =
      value === null
        ? null
        : isMultiAssociation
          ? (Array.isArray(value) ? value : [undefined]).map(toInstance)
          : toInstance(value);
    setProperty(instance, as, related);
    if (associationType === 'BelongsTo' && related)
      this.copyKey(
        instance,
        foreignKey,
        related as Model,
        association.targetKey ?? target.primaryKeyAttribute,
      );
  }
}
