import type { Sequelize } from 'sequelize';
import { messageOf } from '../errors';
import { isPlainObject } from '../support/collections';
import { debug } from '../support/debug';
import { type Attribute, internals } from './internals';

/** The arguments of a built-in validator, in any of the forms that Sequelize takes. Undefined if the attribute lacks it. */
export function validatorArguments(
  attribute: Pick<Attribute, 'validate'>,
  name: string,
): unknown[] | undefined {
  const setting = attribute.validate?.[name];
  if (setting === undefined || typeof setting === 'function') return undefined;
  const parameters = isPlainObject(setting) ? setting.args : setting;
  if (Array.isArray(parameters)) return parameters as unknown[];
  return parameters === undefined || typeof parameters === 'boolean' ? [] : [parameters];
}

const PLAIN_VALIDATORS =
  /^(isEmail|isUrl|isUUID|isIn|notIn|len|min|max|notEmpty|isAlpha|isAlphanumeric|isInt|isLowercase|isUppercase|is|not)$/;

/** True if the attribute's validators are all built in and accept the value. Asking them directly is many times faster than `validate`. */
export function surelyPasses(db: Sequelize, attribute: Attribute | undefined, value: unknown): boolean {
  const { Validator } = internals(db).Sequelize;
  if (!attribute || (typeof value !== 'string' && typeof value !== 'number' && value != null)) return false;
  return Object.entries(attribute.validate ?? {}).every(([name, setting]) => {
    const parameters = validatorArguments(attribute, name);
    if (name === 'notNull' || name === '_checkEnum')
      return name === 'notNull' || value == null || (attribute.values?.includes(value as string) ?? false);
    const hasOptions =
      isPlainObject(setting) && Object.keys(setting).some((key) => key !== 'msg' && key !== 'args');
    if (!parameters || hasOptions || !PLAIN_VALIDATORS.test(name)) return false;
    try {
      return value == null || Validator[name]?.(String(value), ...parameters) === true;
    } catch (error) {
      // Sequelize will call the validator again, and report this in its own way.
      debug('the validator %s threw: %s', name, messageOf(error));
      return false;
    }
  });
}
