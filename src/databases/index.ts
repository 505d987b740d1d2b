import type { Sequelize } from 'sequelize';
import { TidyError } from '../errors';
import { mariadb, mysql } from './mysql';
import { postgres } from './postgres';
import type { Database } from './shared/database';
import { sqlite } from './sqlite';

/** By the name of Sequelize's dialect. In the bundle, a database is loaded when its name is first read. */
const DATABASES: Record<string, () => Database> = {
  postgres: () => postgres,
  sqlite: () => sqlite,
  mysql: () => mysql,
  mariadb: () => mariadb,
};

/** Sequelize's other dialects, on which `trackCreated` works through hooks, and nothing else does. */
export const hasOnlyHooks = (db: Pick<Sequelize, 'getDialect'>): boolean =>
  ['mssql', 'oracle', 'db2', 'snowflake'].includes(db.getDialect());

export function databaseOf(db: Pick<Sequelize, 'getDialect'>): Database {
  const database = DATABASES[db.getDialect()];
  if (database) return database();
  throw new TidyError(
    'UNSUPPORTED_DIALECT',
    `sequelize-tidy does not support the dialect "${db.getDialect()}" here. It works with ${Object.keys(DATABASES).join(', ')}.` +
      (hasOnlyHooks(db) ? " On this dialect there is only trackCreated, with via: 'hooks'." : ''),
  );
}
