import { inspect } from 'node:util';
import { TidyError } from '../errors';
import { isPlainObject } from './collections';
import { suggest } from './suggest';

export interface Rule {
  expected: string;
  accepts: (value: unknown) => boolean;
}

export const rule = (expected: string, accepts: Rule['accepts']): Rule => ({ expected, accepts });

export const oneOf = (...values: unknown[]): Rule =>
  rule(values.map((value) => inspect(value)).join(' or '), (value) => values.includes(value));

export const listOf = (expected: string, accepts: Rule['accepts']): Rule =>
  rule(`a list of ${expected}`, (value) => Array.isArray(value) && value.every(accepts));

export const flag = oneOf(true, false);
export const positive = rule('a positive number', (value) => typeof value === 'number' && value > 0);
export const duration = rule(
  'a positive number of milliseconds, below 2^31',
  (value) => typeof value === 'number' && value > 0 && value < 2 ** 31,
);

export function checkArgument(
  caller: string,
  name: string,
  value: unknown,
  { expected, accepts }: Rule,
): void {
  if (accepts(value)) return;
  const got = inspect(value, { depth: 0, breakLength: Infinity }).slice(0, 80);
  throw new TidyError('INVALID_ARGUMENT', `${caller}: ${name} must be ${expected}, but is ${got}.`);
}

/** Refuses unknown and mistyped options: a misspelt `ignore` or `except` would otherwise cost rows. */
export function checkOptions<T extends object>(
  caller: string,
  options: T,
  rules: Record<keyof T, Rule>,
): void {
  checkArgument(caller, 'options', options, rule('an object', isPlainObject));
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(rules, name)) {
      throw new TidyError(
        'INVALID_ARGUMENT',
        `${caller} has no option "${name}".${suggest(name, Object.keys(rules))}`,
      );
    }
    if (value !== undefined) checkArgument(caller, `options.${name}`, value, rules[name as keyof T]);
  }
}
