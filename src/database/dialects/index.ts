import type { Sequelize } from 'sequelize';
import { TidyError } from '../../errors';
import { mariadb, mysql2 } from '../../sequelize/drivers/mysql';
import { pg } from '../../sequelize/drivers/pg';
import { sqlite3 } from '../../sequelize/drivers/sqlite3';
import type { Dialect } from './dialect';
import { mysqlCatalogue } from './mysql/catalogue';
import { mysqlStatements } from './mysql/statements';
import { mysqlValues } from './mysql/values';
import { postgresCatalogue } from './postgres/catalogue';
import { postgresStatements } from './postgres/statements';
import { postgresValues } from './postgres/values';
import { sqliteCatalogue } from './sqlite/catalogue';
import { sqliteStatements } from './sqlite/statements';
import { sqliteValues } from './sqlite/values';

const mysql = {
  syntax: 'mysql',
  runsScripts: false,
  ...mysqlValues,
  ...mysqlCatalogue,
  ...mysqlStatements,
} as const;

const DIALECTS: Record<string, Dialect> = {
  postgres: {
    syntax: 'postgres',
    driver: pg,
    hasSearchPath: true,
    runsScripts: true,
    ...postgresValues,
    ...postgresCatalogue,
    ...postgresStatements,
  },
  sqlite: {
    syntax: 'sqlite',
    driver: sqlite3,
    runsScripts: true,
    ...sqliteValues,
    ...sqliteCatalogue,
    ...sqliteStatements,
  },
  mysql: { ...mysql, driver: mysql2 },
  mariadb: { ...mysql, driver: mariadb },
};

export function dialectOf(db: Sequelize): Dialect {
  const dialect = DIALECTS[db.getDialect()];
  if (dialect) return dialect;
  throw new TidyError(
    'UNSUPPORTED_DIALECT',
    `sequelize-tidy does not support the dialect "${db.getDialect()}". It works with ${Object.keys(DIALECTS).join(', ')}.`,
  );
}
