import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { promisify } from 'node:util';
import type { Options } from 'sequelize';
import { asTidyError } from '../../errors';
import { projectRequire } from '../../sequelize/project-packages';
import { isPlainObject } from '../../support/collections';
import { importSettings } from './tidy-config';

/** One environment of sequelize-cli's configuration. */
export interface CliEnvironment extends Options {
  url?: string;
  use_env_variable?: string;
  migrationStorage?: string;
  seederStorage?: string;
}

export interface CliProject {
  migrations: string;
  seeders: string;
  models: string;
  /** Undefined if there is no configuration, or it lacks the environment. */
  environment: CliEnvironment | undefined;
}

function readRc(): Record<string, string | undefined> {
  try {
    return existsSync('.sequelizerc')
      ? (projectRequire()(resolve('.sequelizerc')) as Record<string, string>)
      : {};
  } catch (error) {
    throw asTidyError(error, 'MODULE_ERROR', 'Could not load .sequelizerc');
  }
}

/** The file may export its settings, a promise of them, or a function that returns them or takes a callback. */
async function readEnvironments(file: string): Promise<unknown> {
  const exported = await importSettings(file);
  if (typeof exported !== 'function') return exported;
  return exported.length === 1
    ? promisify(exported as (done: () => void) => void)()
    : (exported as () => unknown)();
}

function pickEnvironment(settings: unknown, name: string): CliEnvironment | undefined {
  if (!isPlainObject(settings)) return undefined;
  const picked = settings[name] ?? settings;
  // Another library's config/config.js names no database.
  const namesDatabase =
    isPlainObject(picked) && ['dialect', 'url', 'use_env_variable'].some((key) => key in picked);
  return namesDatabase ? picked : undefined;
}

/** Reads the working folder as sequelize-cli does. */
export async function readCliProject(environment: string, needsSettings = true): Promise<CliProject> {
  const rc = readRc();
  const folderOf = (kind: string): string => resolve(rc[`${kind}-path`] ?? rc[`${kind}Path`] ?? kind);
  const folders = {
    migrations: folderOf('migrations'),
    seeders: folderOf('seeders'),
    models: folderOf('models'),
  };
  if (rc.url) return { ...folders, environment: { url: rc.url } };
  const file = rc.config ?? ['config/config.js', 'config/config.json'].find((path) => existsSync(path));
  return {
    ...folders,
    environment:
      file && needsSettings ? pickEnvironment(await readEnvironments(file), environment) : undefined,
  };
}
