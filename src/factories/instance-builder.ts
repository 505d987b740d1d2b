import { isDeepStrictEqual } from 'node:util';
import type { Model, Transaction } from 'sequelize';
import { messageOf, TidyError } from '../errors';
import { isInstance } from '../sequelize/argument-checks';
import {
  type AnyModel,
  type AssociationInternals,
  associationsOf,
  type Attribute,
  instanceInternals,
  modelInternals,
  targetKeyOf,
} from '../sequelize/internals';
import { isSameModel, modelOf } from '../sequelize/model-family';
import { isPlainObject } from '../support/collections';
import { suggest } from '../support/suggest';
import { type RequiredParent, withOwner } from './declared-parents';
import { type GeneratedParts, generatedParts, type Values } from './generated-parts';
import { requirementsOf } from './model-requirements';
import { setType } from './polymorphism';
import { defaultRecipeOf, valuesFor } from './recipe';
import type { Steps } from './steps';
import { noObviousValue } from './values/errors';
import type { ValueGenerator, ValueSource } from './values/value-generator';

/** What holds for all the instances of one call. */
export interface BuildSettings {
  caller: string;
  generator: ValueGenerator;
  reused: readonly Model[];
  transaction?: Transaction | undefined;
  /** They are saved at once, so what only the database can settle is left for then. */
  isForSaving: boolean;
}

/** How an instance relates to the one that it is built for. */
interface Place {
  /** The chain of required parents that led here. */
  path: RequiredParent[];
  depth: number;
  /** A foreign key that the other will fill. */
  provided?: string | undefined;
  /** The part of the values that no definition has worked out. */
  stated?: Values;
  /** Those of its factory. */
  hookOptions?: object | undefined;
}

type MadeUp = [attribute: Attribute, source: ValueSource, value: unknown];

const DEEPEST = 100;

const conditionIn = (value: unknown): unknown => (isPlainObject(value) ? value.$where : undefined);

export const reusedFor = (reused: readonly Model[], model: AnyModel): Model | undefined =>
  reused.findLast((instance) => isSameModel(modelOf(instance), model));

export function takesValue(model: AnyModel, name: string): boolean {
  if (name in modelInternals(model).rawAttributes || Object.hasOwn(model.options.setterMethods ?? {}, name))
    return true;
  if (Object.hasOwn(model.associations, name)) return false;
  const known = [...Object.keys(modelInternals(model).rawAttributes), ...Object.keys(model.associations)];
  throw new TidyError(
    'UNKNOWN_COLUMN',
    `${model.name} has no attribute or association "${name}".${suggest(name, known)}`,
  );
}

const holdsJson = ({ type }: Attribute): boolean =>
  /JSON|VIRTUAL/i.test(typeof type === 'string' ? type : (type.key ?? ''));

function copyKey(child: Model, foreignKey: string, parent: Model, key: string): void {
  const value = instanceInternals(parent).dataValues[key];
  if (value != null) child.setDataValue(foreignKey, value);
}

/** A setter's own error seldom names its attribute. */
function buildOrBlame(model: AnyModel, values: Values, made: MadeUp[]): Model {
  try {
    return model.build(values);
  } catch (error) {
    const failsAlike = (some: Values): boolean => {
      try {
        model.build(some);
        return false;
      } catch (other) {
        return messageOf(other) === messageOf(error);
      }
    };
    const [, source] =
      made.find(([{ fieldName, set }, , value]) => set && failsAlike({ [fieldName]: value })) ?? [];
    throw source?.refusedBySetter(error) ?? error;
  }
}

/** Builds the instances of one call, with the parents that their models require. It needs no database. */
export class InstanceBuilder {
  private readonly drawn = new Map<ValueSource, number>();

  constructor(private readonly settings: BuildSettings) {}

  /** A value for each of these attributes that is not given. */
  makeUp(
    model: AnyModel,
    attributes: Attribute[],
    given: Values,
    generator = this.settings.generator,
  ): MadeUp[] {
    const made: MadeUp[] = [];
    for (const attribute of attributes) {
      if (given[attribute.fieldName] !== undefined) continue;
      const source = generator.sourceOf(model, attribute);
      if (!source && !this.settings.isForSaving && typeof attribute.type !== 'string')
        throw noObviousValue(`${model.name}.${attribute.fieldName}`, attribute.type);
      if (!source) continue;
      const count = (this.drawn.get(source) ?? 0) + 1;
      if (source.isUnique && count > source.size) throw source.exhausted();
      this.drawn.set(source, count);
      made.push([attribute, source, source.next()]);
    }
    return made;
  }

  *build(
    model: AnyModel,
    given: Values,
    place: Place = { path: [], depth: 0 },
    generator = this.settings.generator,
  ): Steps<Model> {
    const { rawAttributes } = modelInternals(model);
    const { values: required, randomDefaults, parents } = requirementsOf(model);
    const wanted = generator.seed === undefined ? required : [...required, ...randomDefaults];
    const made = this.makeUp(
      model,
      place.provided ? wanted.filter(({ fieldName }) => fieldName !== place.provided) : wanted,
      given,
      generator,
    );
    const { reused } = this.settings;
    const parts: GeneratedParts = {
      given,
      values: new Map(),
      parents: [],
      lookups: [],
      generator,
      reused,
      isImplied: place.depth > 0,
      hookOptions: place.hookOptions,
    };
    // What was given comes last, so that its setters win: a password's may fill in the hash.
    const values: Values = {};
    for (const [{ fieldName }, , value] of made) values[fieldName] = value;
    const related: [AssociationInternals, unknown][] = [];
    for (const [name, value] of Object.entries(given)) {
      const attribute = rawAttributes[name];
      if (!takesValue(model, name)) {
        if (value !== undefined) related.push([associationsOf(model)[name] as AssociationInternals, value]);
      } else if (attribute && conditionIn(value) !== undefined && !holdsJson(attribute))
        parts.lookups.push([name, conditionIn(value) as Values]);
      else values[name] = value === undefined ? values[name] : value;
    }
    const instance = buildOrBlame(model, values, made);
    const { dataValues } = instanceInternals(instance);
    generatedParts.set(instance, parts);
    for (const [{ fieldName, set }, source, value] of made) {
      const held = dataValues[fieldName];
      // Otherwise the setter of something that was given has replaced it.
      if (held === value || set || isDeepStrictEqual(held, value))
        parts.values.set(fieldName, { source, held });
    }

    if (randomDefaults.length > 0)
      parts.randomKeys = new Map(randomDefaults.map(({ fieldName }) => [fieldName, dataValues[fieldName]]));

    const settled = [place.provided];
    for (const [association, value] of related) {
      const isParent = association.associationType === 'BelongsTo';
      if (isParent && association.foreignKey === place.provided) continue;
      if (isParent) settled.push(association.foreignKey);
      yield* this.relate(instance, parts, association, value, place);
    }
    for (const parent of parents) {
      const { fieldName } = parent.attribute;
      if (given[fieldName] === undefined && !settled.includes(fieldName))
        yield* this.addParent(instance, parts, withOwner(model, parent, dataValues, reused), place);
    }
    return instance;
  }

  /** An instance that is built for another, by its model's default factory if there is one. */
  *buildImplied(model: AnyModel, overrides: Values, place: Place = { path: [], depth: 1 }): Steps<Model> {
    const { caller, reused, transaction, generator } = this.settings;
    const recipe = defaultRecipeOf(model);
    if (!recipe) return yield* this.build(model, overrides, place);
    if (place.depth > DEEPEST)
      throw new TidyError(
        'CANNOT_GENERATE',
        `The default factory of ${model.name} leads back to itself without end. Let one of the definitions leave that association out.`,
      );
    const { values, stated } = yield* valuesFor(recipe, {
      caller,
      overrides,
      index: 0,
      transient: {},
      transaction,
      reused,
    });
    return yield* this.build(
      model,
      values,
      { ...place, stated, hookOptions: recipe.hookOptions },
      recipe.generator.seed === undefined ? generator : recipe.generator,
    );
  }

  private *addParent(
    child: Model,
    parts: GeneratedParts,
    required: RequiredParent,
    { path, depth }: Place,
  ): Steps<void> {
    const { attribute, model, key, as } = required;
    let parent = reusedFor(parts.reused, model);
    const start = path.findIndex((earlier) => earlier.attribute === attribute);
    if (!parent && start >= 0) {
      // The save closes the cycle.
      if (this.settings.isForSaving) return;
      const cycle = path.slice(start);
      const names = cycle.map(
        (link, index) => `${cycle.at(index - 1)?.model.name}.${link.attribute.fieldName}`,
      );
      throw new TidyError(
        'CANNOT_GENERATE',
        `Cannot build a parent for ${names.join(', which needs ')}: the chain of required parents never ends. Use create, or give one of them a row or a key.`,
      );
    }
    if (!parent) {
      parent = yield* this.buildImplied(model, {}, { path: [...path, required], depth: depth + 1 });
      this.fillKey(parent, key);
    }
    if (as) Reflect.set(child, as, parent);
    copyKey(child, attribute.fieldName, parent, key);
    setType(child, parts.given, attribute.fieldName, model);
    parts.parents.push([required, parent]);
  }

  /** The key that a child refers to may be optional, but that child needs it. */
  private fillKey(parent: Model, name: string): void {
    const { dataValues } = instanceInternals(parent);
    const key = modelInternals(modelOf(parent)).rawAttributes[name];
    if (!key || dataValues[name] != null || key.allowNull === false || key.primaryKey) return;
    for (const [, source, value] of this.makeUp(modelOf(parent), [key], {})) {
      parent.set(name, value);
      generatedParts.get(parent)?.values.set(name, { source, held: dataValues[name] });
    }
  }

  /** An instance is taken as it is; plain values are overrides for a new one. */
  private *relate(
    instance: Model,
    parts: GeneratedParts,
    association: AssociationInternals,
    value: unknown,
    place: Place,
  ): Steps<void> {
    const { as, target, associationType, foreignKey, isMultiAssociation, source } = association;
    const isParent = associationType === 'BelongsTo';
    const isChild = /^Has/.test(associationType);
    // A definition's new parent is only what it would use for want of another.
    const isSuggestion =
      isParent &&
      place.stated &&
      place.stated[as] === undefined &&
      (isInstance(value) ? value.isNewRecord : conditionIn(value) === undefined);
    const items =
      value === null
        ? []
        : !isMultiAssociation
          ? [(isSuggestion && reusedFor(parts.reused, target)) || value]
          : Array.isArray(value)
            ? value
            : [undefined];
    const related: Model[] = [];
    for (const item of items) {
      if (isInstance(item) && modelOf(item).tableName === target.tableName) related.push(item);
      else if (conditionIn(item) !== undefined && !isChild)
        parts.lookups.push([as, conditionIn(item) as Values]);
      else if (isPlainObject(item) && conditionIn(item) === undefined) {
        const below = { path: [], depth: place.depth + 1, provided: isChild ? foreignKey : undefined };
        related.push(yield* this.buildImplied(target, { ...association.scope, ...item }, below));
      } else
        throw new TidyError(
          'INVALID_VALUE',
          `"${as}" of ${source.name} takes ${isMultiAssociation ? 'a list of instances' : 'an instance'} of ${target.name}, or values for new ones.`,
        );
    }
    const [first] = related;
    Reflect.set(instance, as, value === null ? null : isMultiAssociation ? related : first);
    if (isParent && first) copyKey(instance, foreignKey, first, targetKeyOf(association));
    if (isParent && value !== null) setType(instance, parts.given, foreignKey, target);
  }
}
