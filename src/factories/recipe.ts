import { AsyncLocalStorage } from 'node:async_hooks';
import type { Model, Transaction } from 'sequelize';
import { type AnyModel, belongsTosOf } from '../sequelize/internals';
import { definedModel } from '../sequelize/model-family';
import { isPlainObject } from '../support/collections';
import { checkArgument, rule } from '../support/options';
import { sharedByCopies } from '../support/shared-by-copies';
import type { CreatedContext, DefinitionContext } from './factory-types';
import type { Values } from './generated-parts';
import { isPromise, type Steps } from './steps';
import type { ValueGenerator } from './values/value-generator';

export type Layer = Values | ((context: DefinitionContext) => unknown);

/** All that a factory has been told. */
export interface Recipe {
  model: AnyModel;
  /** The definition, and then what each `with` has added. */
  layers: Layer[];
  callbacks: ((instance: Model, context: CreatedContext) => unknown)[];
  reused: readonly Model[];
  hookOptions: object | undefined;
  generator: ValueGenerator;
  /** Shared with the factories that are made from it. */
  counter: { sequence: number };
}

/** What one call asks of one row. */
export interface RowRequest {
  caller: string;
  overrides: Layer;
  index: number;
  transient: Values;
  transaction: Transaction | undefined;
  reused: readonly Model[];
}

const someValues = rule('an object of values', isPlainObject);

const defaults = sharedByCopies('default factories', () => ({
  byModel: new WeakMap<AnyModel, Recipe>(),
  isEmpty: true,
}));

export function setDefaultRecipe(recipe: Recipe): void {
  defaults.byModel.set(definedModel(recipe.model), recipe);
  defaults.isEmpty = false;
}

export const defaultRecipeOf = (model: AnyModel): Recipe | undefined =>
  defaults.byModel.get(definedModel(model));
export const hasDefaultRecipes = (): boolean => !defaults.isEmpty;

const reusing = sharedByCopies('reused rows', () => new AsyncLocalStorage<readonly Model[]>());

/** Within a factory's definition or callback, the rows that this factory reuses. */
export const reusedOutside = (): readonly Model[] => reusing.getStore() ?? [];

/** Factories that `work` calls reuse these rows too. */
export const whileReusing = <T>(reused: readonly Model[], work: () => T): T =>
  reused.length > 0 ? reusing.run(reused, work) : work();

/** A later layer's `author` replaces an earlier one's `authorId`, and the other way round. */
function merge(model: AnyModel, earlier: Values | undefined, later: Values): Values {
  if (!earlier) return later;
  const merged = { ...earlier };
  for (const { as, foreignKey } of belongsTosOf(model)) {
    if (later[as] !== undefined) merged[foreignKey] = undefined;
    if (later[foreignKey] !== undefined) merged[as] = undefined;
  }
  return Object.assign(merged, later);
}

function* resolve(
  layer: Layer,
  request: RowRequest,
  sequence: number,
  overrides: Values,
  name: string,
): Steps<Values> {
  const { caller, index, transient, transaction, reused } = request;
  let values: unknown =
    typeof layer === 'function'
      ? whileReusing(reused, () => layer({ sequence, index, overrides, transient, transaction }))
      : layer;
  if (isPromise(values)) values = yield values;
  checkArgument(caller, name, values, someValues);
  return values as Values;
}

/** Runs the definitions for one row. `stated` is the part of `values` that no definition has worked out. */
export function* valuesFor(
  { model, layers, counter }: Recipe,
  request: RowRequest,
): Steps<Record<'values' | 'stated' | 'overrides', Values>> {
  const sequence = ++counter.sequence;
  const overrides = yield* resolve(request.overrides, request, sequence, {}, 'overrides');
  if (layers.length === 0) return { values: overrides, stated: overrides, overrides };
  const statedFrom = (start: number): Values =>
    [...layers.slice(start), overrides].reduce<Values>(
      (all, layer) => (typeof layer === 'function' ? all : merge(model, all, layer)),
      {},
    );
  let values: Values | undefined;
  for (const [at, layer] of layers.entries())
    values = merge(
      model,
      values,
      typeof layer === 'function'
        ? yield* resolve(layer, request, sequence, statedFrom(at), "the result of the factory's definition")
        : layer,
    );
  return { values: merge(model, values, overrides), stated: statedFrom(0), overrides };
}
