import type { Sequelize } from 'sequelize';
import {
  type AnyModel,
  type Attribute,
  type DataType,
  internals,
  modelInternals,
} from '../sequelize/internals';
import { isOwnHook } from '../sequelize/model-hooks';
import { getOrCreate } from '../support/collections';
import { valueTypeOf } from './model-types';
import type { Target } from './targets';

const HOOKS_BEFORE = ['beforeValidate', 'afterValidate', 'beforeCreate', 'beforeSave'];
const ROW_HOOKS = [...HOOKS_BEFORE, 'validationFailed', 'afterCreate', 'afterSave'];

interface ModelChecks {
  hasHooks: boolean;
  /** Some run before the insert. */
  hasHooksBefore: boolean;
  /** Validators of the app's own, which may send queries. */
  hasOwnValidators: boolean;
  /** Undefined if the model validates whole rows. */
  validated: string[] | undefined;
  required: string[];
  texts: string[];
  /** Attributes whose column the table lacks. */
  withoutColumn: Attribute[];
}

const known = new WeakMap<Target, ModelChecks>();

/** What a model asks of its rows. Each load has its own targets, and so sees hooks that were added since the last. */
export function checksOf(target: Target): ModelChecks {
  return getOrCreate(known, target, () => {
    const { rawAttributes, tableAttributes, options } = modelInternals(target.model as AnyModel);
    const attributes = Object.values(rawAttributes);
    const names = (test: (attribute: Attribute) => unknown): string[] =>
      attributes.filter(test).map(({ fieldName }) => fieldName);
    const mapped = new Set(target.attributes.values());
    const hasHook = (name: string): unknown =>
      options.hooks?.[name]?.length ||
      internals(target.model?.sequelize as Sequelize).options.hooks?.[name]?.some((hook) => !isOwnHook(hook));
    return {
      hasHooks: ROW_HOOKS.some(hasHook),
      hasHooksBefore: HOOKS_BEFORE.some(hasHook),
      hasOwnValidators: [options, ...attributes].some(({ validate }) =>
        Object.entries(validate ?? {}).some(
          ([name, test]) => typeof test === 'function' && name !== '_checkEnum',
        ),
      ),
      validated:
        Object.keys(options.validate ?? {}).length > 0
          ? undefined
          : names(({ validate }) => Object.keys(validate ?? {}).length),
      required: names(({ allowNull, autoIncrement }) => allowNull === false && !autoIncrement),
      texts: names(({ type }) => /^(STRING|TEXT)$/.test((type as DataType).key ?? '')),
      withoutColumn: Object.values(tableAttributes).filter((attribute) => !mapped.has(attribute)),
    };
  });
}

const formats = new WeakMap<Attribute, boolean>();

/** A data type of the app's own may store a value in any way it likes. */
export const hasOwnFormat = (attribute: Attribute): boolean =>
  getOrCreate(
    formats,
    attribute,
    () =>
      typeof attribute.type !== 'string' &&
      valueTypeOf(attribute.type).kind === 'other' &&
      !/^(RANGE|HSTORE|GEO|TSVECTOR|INET|CIDR|MACADDR)/.test(attribute.type.key ?? ''),
  );
