import type { Model, Sequelize } from 'sequelize';
import { isInstance, isModel } from '../sequelize/argument-checks';
import { checkModelVersion } from '../sequelize/versions';
import { isPlainObject } from '../support/collections';
import { checkArgument, checkOptions, listOf, rule } from '../support/options';
import type { CreateOptions, Factory } from './factory-types';
import { type GeneratedParts, generatedParts, type Values } from './generated-parts';
import { InstanceBuilder } from './instance-builder';
import { plainAttributes } from './plain-attributes';
import { type Layer, type Recipe, reusedOutside, type RowRequest, valuesFor, whileReusing } from './recipe';
import { saveAll, saveRules } from './save-all';
import { runSteps, runWithoutWaiting, type Steps } from './steps';

const aCount = rule('a whole number from 0 up', (value) => Number.isSafeInteger(value) && Number(value) >= 0);
const aFunction = rule('a function', (value) => typeof value === 'function');
const buildRules = { transient: rule('an object of values', isPlainObject) };

/** Checks one call of a factory, and readies what its rows share. */
function begin(
  recipe: Recipe,
  caller: string,
  overrides: Layer = {},
  options: CreateOptions = {},
): [RowRequest, InstanceBuilder] {
  const { model, generator } = recipe;
  const isForSaving = caller.includes('create');
  checkArgument(caller, "the factory's model", model, rule('initialised before it is used', isModel));
  checkModelVersion(model);
  checkOptions<object>(caller, options, isForSaving ? { ...buildRules, ...saveRules } : buildRules);
  const { transient = {}, transaction } = options;
  const reused = [...reusedOutside(), ...recipe.reused];
  return [
    { caller, overrides, index: 0, transient, transaction, reused },
    new InstanceBuilder({ caller, generator, reused, transaction, isForSaving }),
  ];
}

function* buildRows(
  recipe: Recipe,
  caller: string,
  count: number,
  overrides?: Layer,
  options?: CreateOptions,
): Steps<Model[]> {
  const [request, builder] = begin(recipe, caller, overrides, options);
  checkArgument(caller, 'count', count, aCount);
  const { model, callbacks, hookOptions } = recipe;
  const instances: Model[] = [];
  for (; request.index < count; request.index++) {
    const { values, stated } = yield* valuesFor(recipe, request);
    const instance = yield* builder.build(model, values, { path: [], depth: 0, stated, hookOptions });
    instances.push(instance);
    if (callbacks.length === 0) continue;
    (generatedParts.get(instance) as GeneratedParts).afterCreate = async (transaction) => {
      for (const callback of callbacks)
        await whileReusing(request.reused, () =>
          callback(instance, { transient: request.transient, transaction }),
        );
    };
  }
  return instances;
}

function* attributesOf(recipe: Recipe, given?: Layer, options?: CreateOptions): Steps<Values> {
  const [request, builder] = begin(recipe, 'factory.attributes', given, options);
  const { values, overrides } = yield* valuesFor(recipe, request);
  return plainAttributes(recipe.model, builder, values, overrides);
}

export function factoryOf(recipe: Recipe): Factory<Model> {
  const build = (caller: string, count: number, overrides?: Layer, options?: CreateOptions): Model[] =>
    runWithoutWaiting(caller, buildRows(recipe, caller, count, overrides, options));
  const create = async (
    caller: string,
    count: number,
    overrides?: Layer,
    options?: CreateOptions,
  ): Promise<Model[]> => {
    const instances = await runSteps(buildRows(recipe, caller, count, overrides, options));
    const { transaction, hooks = true, hookOptions } = options ?? {};
    return saveAll(recipe.model.sequelize as Sequelize, instances, { transaction, hooks, hookOptions });
  };
  const factory = {
    with: (overrides: Layer) =>
      factoryOf({
        ...recipe,
        layers: [...recipe.layers, typeof overrides === 'function' ? overrides : { ...overrides }],
      }),
    afterCreate(callback: Recipe['callbacks'][number]) {
      checkArgument('factory.afterCreate', 'its argument', callback, aFunction);
      return factoryOf({ ...recipe, callbacks: [...recipe.callbacks, callback] });
    },
    reuse(...rows: (Model | Model[])[]) {
      checkArgument('factory.reuse', 'its arguments', rows.flat(), listOf('model instances', isInstance));
      return factoryOf({ ...recipe, reused: [...recipe.reused, ...rows.flat()] });
    },
    // As the callback of `map`, it is given an index.
    build: (overrides?: Layer, options?: CreateOptions | number) =>
      build('factory.build', 1, overrides, typeof options === 'number' ? {} : options)[0],
    buildList: (count: number, overrides?: Layer, options?: CreateOptions) =>
      build('factory.buildList', count, overrides, options),
    create: async (overrides?: Layer, options?: CreateOptions) =>
      (await create('factory.create', 1, overrides, options))[0],
    createList: (count: number, overrides?: Layer, options?: CreateOptions) =>
      create('factory.createList', count, overrides, options),
    attributes: (overrides?: Layer, options?: CreateOptions) =>
      runSteps(attributesOf(recipe, overrides, options)),
  };
  return factory as unknown as Factory<Model>;
}
