import type { Model, ModelStatic } from 'sequelize';
import { aSeed } from '../fixtures/options';
import { checkModelVersion } from '../sequelize/versions';
import { checkArgument, checkOptions, flag, rule } from '../support/options';
import { factoryOf } from './factory';
import type {
  Defined,
  Definition,
  Factory,
  FactoryOptions,
  GenericDefinition,
  IsPromise,
  Overrides,
  Untyped,
} from './factory-types';
import { type Layer, type Recipe, setDefaultRecipe } from './recipe';
import { someHookOptions } from './save-all';
import { ValueGenerator } from './values/value-generator';

const unseeded = new ValueGenerator();

/**
 * A factory that fills in whatever the model and its table require, parents included, unless told otherwise.
 *
 * @example
 * const users = defineFactory(User, ({ sequence }) => ({ name: `User ${sequence}` }));
 * const admin = await users.create({ role: 'admin' });
 */
export function defineFactory<
  M extends Model,
  const Result extends Defined<M> = Defined<M>,
  Transient extends object = Untyped,
>(
  model: ModelStatic<M>,
  define: Definition<M, Result, Transient>,
  options?: FactoryOptions,
): Factory<M, Transient, IsPromise<Result>>;
export function defineFactory<M extends Model, const Values extends Overrides<M> = Overrides<M>>(
  model: ModelStatic<M>,
  define?: GenericDefinition<M, Values, Untyped>,
  options?: FactoryOptions,
): Factory<M>;
export function defineFactory(
  model: ModelStatic<Model>,
  define?: unknown,
  options: FactoryOptions = {},
): unknown {
  checkArgument(
    'defineFactory',
    'the first argument',
    model,
    rule('a model', (value) => typeof value === 'function' && 'getTableName' in value),
  );
  checkModelVersion(model);
  checkArgument(
    'defineFactory',
    'the second argument',
    define,
    rule('a function or undefined', (value) => value === undefined || typeof value === 'function'),
  );
  checkOptions('defineFactory', options, { seed: aSeed, default: flag, hookOptions: someHookOptions });
  const recipe: Recipe = {
    model,
    layers: define ? [define as Layer] : [],
    callbacks: [],
    reused: [],
    hookOptions: options.hookOptions,
    generator: options.seed === undefined ? unseeded : new ValueGenerator(options.seed),
    counter: { sequence: 0 },
  };
  if (options.default) setDefaultRecipe(recipe);
  return factoryOf(recipe);
}
