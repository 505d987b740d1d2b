import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Sequelize } from 'sequelize';
import { asTidyError, errorField, messageOf, TidyError } from '../errors';
import { instanceStateOf } from '../instance-state-of';
import { withAppSession } from '../instance/open-session';
import { addressesOf } from '../sequelize/address';
import { isSequelize } from '../sequelize/argument-checks';
import { internals } from '../sequelize/internals';
import { DRIVERS, missingPackage } from '../sequelize/project-packages';
import { checkSequelizeVersion } from '../sequelize/versions';
import { bestEffort } from '../support/best-effort';
import { Deadline } from '../support/clock';
import { importModule } from '../support/import-module';
import { type GuardOptions, requireTestDatabase } from '../tables/test-database-guard';
import { newSequelize } from '../workers/config/new-sequelize';
import { type Project, readProject } from '../workers/config/project';
import { readTidyConfig } from '../workers/config/tidy-config';
import { confirm, keepSecret, UsageError } from './terminal';

export interface DatabaseFlags extends GuardOptions {
  url?: string;
  models?: string;
  env?: string;
  yes?: boolean;
}

/** SQLite would make an empty database of a misspelt path. */
function requireFile(storage: string): void {
  if (storage !== ':memory:' && !existsSync(storage))
    throw new TidyError('DATABASE_ERROR', `The SQLite file ${storage} does not exist.`);
}

function fromUrl(url: string): Sequelize {
  const scheme = /^(\w+):/.exec(url)?.[1]?.toLowerCase() ?? '';
  // Neither error repeats the URL, which may hold a password.
  if (!Object.hasOwn(DRIVERS, scheme))
    throw new UsageError('The database URL must start with postgres://, mysql://, mariadb:// or sqlite:.');
  if (!URL.canParse(url))
    throw new UsageError('The database URL is not valid. Percent-encode special characters in the password.');
  if (scheme !== 'sqlite') return newSequelize({ url: new URL(url).href, options: {} });
  const storage = url.replace(/^\w+:(\/\/)?/, '');
  const db = newSequelize({ options: { dialect: 'sqlite', storage } });
  requireFile(storage);
  return db;
}

/** What a module exports, by name. Fixtures may name models by these. */
type Exports = Record<string, unknown>;

async function fromModels(module: string): Promise<[Sequelize, Exports]> {
  const extensions = ['.js', '.cjs', '.mjs', '.ts', '.cts', '.mts'];
  const candidates = [
    ...extensions.map((extension) => module + extension),
    ...extensions.map((extension) => join(module, `index${extension}`)),
  ];
  const path = (extensions.some((extension) => module.endsWith(extension)) ? [module] : candidates).find(
    existsSync,
  );
  if (!path) throw new UsageError(`--models names ${module}, but there is no such module.`);
  const exported = await importModule(resolve(path)).catch((error: unknown) => {
    const absent = /Please install (\S+) package|Cannot find (?:module|package) '(sequelize)'/
      .exec(messageOf(error))
      ?.slice(1)
      .find(Boolean);
    throw absent ? missingPackage(absent) : asTidyError(error, 'MODULE_ERROR', `Could not load ${path}`);
  });
  const holders = [exported, await errorField(exported, 'default')];
  const named = holders.flatMap((holder) => [holder, errorField(holder, 'sequelize')]);
  const db = [...named, ...Object.values((exported ?? {}) as Record<string, unknown>)].find(isSequelize);
  if (!db)
    throw new UsageError(`${path} must export a Sequelize instance, or an object with one as "sequelize".`);
  checkSequelizeVersion(db);
  internals(db).options.logging = false;
  return [db, Object.assign({}, ...holders.filter((holder) => !isSequelize(holder))) as Exports];
}

/** With `namesCli`, `--env` was given, and so sequelize-cli's configuration goes before all others. */
export async function projectOf({ env }: DatabaseFlags, namesCli = env !== undefined): Promise<Project> {
  const environment = env ?? process.env.NODE_ENV ?? 'test';
  process.env.NODE_ENV ??= environment;
  const project = await readProject(environment, namesCli);
  if (namesCli && !project.database)
    throw new UsageError(`sequelize-cli's configuration has no environment "${environment}".`);
  return project;
}

async function fromConfiguration(flags: DatabaseFlags): Promise<Sequelize> {
  const url = process.env.DATABASE_URL;
  // The variable goes before sequelize-cli's configuration, unless --env asks for that.
  if (url && flags.env === undefined && !(await readTidyConfig()).config.database) return fromUrl(url);
  const { database } = await projectOf(flags);
  if (!database)
    throw new UsageError(
      "No database is named. Pass --url or --models, set DATABASE_URL, or run this beside sequelize-cli's configuration.",
    );
  const db = newSequelize(database);
  const [{ dialect, location }] = addressesOf(db);
  if (dialect === 'sqlite') requireFile(location);
  return db;
}

/** Runs `work` on the database that the flags or the environment name. */
export async function withDatabase(
  flags: DatabaseFlags,
  work: (db: Sequelize, models: Exports) => Promise<void>,
): Promise<void> {
  const { url, models, env } = flags;
  // sequelize-cli's `models/index.js` goes by this.
  if (env !== undefined) process.env.NODE_ENV = env;
  for (const file of [...(env === undefined ? [] : [`.env.${env}`]), '.env'])
    if (existsSync(file)) process.loadEnvFile(file);
  const [db, exported] =
    models !== undefined
      ? await fromModels(models)
      : [url !== undefined ? fromUrl(url) : await fromConfiguration(flags), {}];
  keepSecret(db.config.password);
  try {
    await work(db, exported);
  } finally {
    // sqlite3 never answers the closing of a file that it could not open.
    await new Deadline(2000).race(bestEffort('close the database', db.close()));
  }
}

/** Checks that the database is for tests, then names it to the user and asks. `action` gets its quoted name. */
export async function approve(
  db: Sequelize,
  command: string,
  flags: DatabaseFlags,
  action: (database: string) => string,
): Promise<void> {
  const name = await withAppSession(instanceStateOf(command, db), {}, async (session) => {
    await requireTestDatabase(session, command, flags);
    return session.dialect.catalogue.databaseName(session);
  });
  await confirm(action(`"${name}"`), flags.yes);
}
