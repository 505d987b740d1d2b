// sequelize-cli loads this in place of the project's configuration. It is the same, but for the database.
import type { CliEnvironment } from '../../sequelize/sequelize-cli';
import { unpack } from '../../support/pack';
import { readProject } from '../config/project';
import type { CliRequest } from './fill';

export = async function templateConfig(): Promise<Record<string, CliEnvironment>> {
  const { environment, connection, location } = unpack(process.env.SEQUELIZE_TIDY_CLI) as CliRequest;
  const project = await readProject(environment);
  const own: CliEnvironment = { ...project.cli.environment, ...project.database?.options };
  const dialectOptions = { ...own.dialectOptions, ...connection.dialectOptions };
  Reflect.deleteProperty(dialectOptions, 'database');
  return {
    [environment]: {
      ...own,
      ...connection,
      dialectOptions,
      database: location,
      storage: location,
      replication: false,
      url: undefined,
      use_env_variable: undefined,
      // A file that lists what has run would be about another database.
      migrationStorage: own.migrationStorage === 'json' ? 'none' : own.migrationStorage,
      seederStorage: own.seederStorage === 'json' ? 'none' : own.seederStorage,
    },
  };
};
