import { existsSync } from 'node:fs';
import type { Options } from 'sequelize';
import { TidyError } from '../../errors';
import { type CliProject, readCliProject } from '../../sequelize/sequelize-cli';
import { readTidyConfig, type TidyConfig } from './tidy-config';

/** A database as Sequelize's constructor takes it. */
export interface NamedDatabase {
  url?: string | undefined;
  options: Options;
}

export interface Project {
  /** Of sequelize-cli's configuration. */
  environment: string;
  config: TidyConfig;
  configFile: string | undefined;
  cli: CliProject;
  /** Undefined if nothing names one. */
  database: NamedDatabase | undefined;
}

/** Many apps read these files by themselves, at a time when it is too late for us. */
function variable(name: string, environment: string): string | undefined {
  for (const file of [`.env.${environment}`, '.env'])
    if (!process.env[name] && existsSync(file)) process.loadEnvFile(file);
  return process.env[name] || undefined;
}

function databaseOfCli(
  { environment: settings }: CliProject,
  environment: string,
): NamedDatabase | undefined {
  if (!settings) return undefined;
  const { url, use_env_variable: name, ...options } = settings;
  if (url || !name) return { url, options };
  const value = variable(name, environment);
  if (value) return { url: value, options };
  throw new TidyError(
    'INVALID_CONFIG',
    `sequelize-cli's environment "${environment}" takes its database from ${name}, which is not set.`,
  );
}

const databaseOfConfig = ({ database }: TidyConfig): NamedDatabase | undefined =>
  typeof database === 'string' ? { url: database, options: {} } : database && { options: database };

/** Reads the configuration in the working folder. That runs the project's code, which may set variables. */
export async function readProject(environment: string, onlyCli = false): Promise<Project> {
  const { file: configFile, config } = await readTidyConfig();
  const needsCli = onlyCli || !config.database || !config.prepare || existsSync('.sequelizerc');
  const cli = await readCliProject(environment, needsCli);
  const fromVariable = (): NamedDatabase | undefined => {
    const url = variable('DATABASE_URL', environment);
    return url ? { url, options: {} } : undefined;
  };
  const database = onlyCli
    ? databaseOfCli(cli, environment)
    : (databaseOfConfig(config) ?? databaseOfCli(cli, environment) ?? fromVariable());
  return { environment, config, configFile, cli, database };
}
