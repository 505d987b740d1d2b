import { existsSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { promisify } from 'node:util';
import type { Options } from 'sequelize';
import { asTidyError } from '../errors';
import { isPlainObject } from '../support/collections';
import { importSettings } from '../support/import-module';
import { projectRequire } from './project-packages';

/** One environment of sequelize-cli's configuration. */
export interface CliEnvironment extends Options {
  url?: string;
  use_env_variable?: string;
  migrationStorage?: string;
  seederStorage?: string;
  migrationStorageTableName?: string;
  migrationStorageTableSchema?: string;
  seederStorageTableName?: string;
  seederStorageTableSchema?: string;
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

type Rc = ReturnType<typeof readRc>;

const folderIn = (rc: Rc, kind: string): string => resolve(rc[`${kind}-path`] ?? rc[`${kind}Path`] ?? kind);

const configFileOf = (rc: Rc): string | undefined =>
  rc.config ?? ['config/config.js', 'config/config.json'].find((path) => existsSync(path));

/** Reads the working folder as sequelize-cli does. */
export async function readCliProject(environment: string, needsSettings = true): Promise<CliProject> {
  const rc = readRc();
  const folders = {
    migrations: folderIn(rc, 'migrations'),
    seeders: folderIn(rc, 'seeders'),
    models: folderIn(rc, 'models'),
  };
  if (rc.url) return { ...folders, environment: { url: rc.url } };
  const file = configFileOf(rc);
  return {
    ...folders,
    environment:
      file && needsSettings ? pickEnvironment(await readEnvironments(file), environment) : undefined,
  };
}

/** All environments of the working folder's configuration, the one of this name first. */
export async function readCliEnvironments(first: string): Promise<CliEnvironment[]> {
  const rc = readRc();
  const file = configFileOf(rc);
  if (!file || !existsSync(file)) return [];
  // Another library's config/config.js is not to be run.
  if (!existsSync(folderIn(rc, 'migrations')) && !/StorageTable/.test(readFileSync(file, 'utf8'))) return [];
  const settings = await readEnvironments(file);
  const names = isPlainObject(settings) ? [first, ...Object.keys(settings)] : [];
  return names.flatMap((name) => pickEnvironment(settings, name) ?? []);
}
