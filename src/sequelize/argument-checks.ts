import { types } from 'node:util';
import type { Model, Sequelize } from 'sequelize';
import { checkArgument, listOf, rule } from '../support/options';
import type { AnyModel } from './internals';
import { checkSequelizeVersion } from './versions';

// Told by shape, not by `instanceof`: the caller's Sequelize may be another copy than the one beside this package.
const has = (value: unknown, ...names: string[]): boolean =>
  Object(value) === value && names.every((name) => name in (value as object));

export const isSequelize = (value: unknown): value is Sequelize =>
  has(value, 'getDialect', 'connectionManager');
export const isModel = (value: unknown): value is AnyModel => has(value, 'getTableName', 'rawAttributes');
export const isInstance = (value: unknown): value is Model => has(value, 'dataValues', 'isNewRecord');

/** Models and their instances have a `sequelize` too. To take one for the whole database could cost rows. */
const isPlainHolder = (value: unknown): boolean =>
  has(value, 'sequelize') && !has(value, 'getTableName') && !isInstance(value) && !has(value, 'commit');

export const aTransaction = rule('a Sequelize transaction', (value) => has(value, 'connection', 'commit'));

// A model class may be named before `init` has given it attributes.
export const tableSelectors = listOf(
  'models, table names or regular expressions',
  (value) => typeof value === 'string' || types.isRegExp(value) || has(value, 'getTableName'),
);

/** A Sequelize instance, or the `db` that sequelize-cli's `models/index.js` exports. */
export type SequelizeOrModels = Sequelize | { sequelize: Sequelize };

export function sequelizeOf(caller: string, given: SequelizeOrModels): Sequelize {
  const db = !isSequelize(given) && isPlainHolder(given) ? given.sequelize : given;
  const expected = rule('a Sequelize instance, or an object with one as "sequelize"', isSequelize);
  checkArgument(caller, 'the first argument', db, expected);
  checkSequelizeVersion(db as Sequelize);
  return db as Sequelize;
}
