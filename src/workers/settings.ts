import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, extname, join, resolve } from 'node:path';
import type { Options } from 'sequelize';
import { databaseOf } from '../databases';
import { TidyError } from '../errors';
import { type Address, addressesOf, primarySettingsOf } from '../sequelize/address';
import { internals } from '../sequelize/internals';
import { isPlainObject, unique } from '../support/collections';
import { isTestDatabaseName } from '../tables/test-database-guard';
import type { Project } from './config/project';
import type { TrackerName, WorkerTrackerOptions } from './config/tidy-config';
import { newSequelize } from './config/new-sequelize';

/** What every worker has to know of the configuration. It is plain data, and goes from process to process. */
export interface Settings {
  /** The configured database, and then its replicas. */
  addresses: [Address, ...Address[]];
  /** How our own instances connect. */
  connection: Options & { databaseVersion?: string };
  /** The configured database's URL, if it has one, and the variables that hold it. */
  url: string | undefined;
  urlVariables: string[];
  prefix: string;
  folder: string;
  tracker: TrackerName;
  options: WorkerTrackerOptions;
}

export const shortHash = (text: string): string =>
  createHash('sha256').update(text).digest('hex').slice(0, 10);

/** Names may have 63 bytes, and ours add a hash and a number. */
const LONGEST_BASE = 40;

function prefixOf(name: string): string {
  const base = name.toLowerCase();
  const isUsable = /^[\w-]+$/.test(base) && base.length <= LONGEST_BASE && isTestDatabaseName(base);
  return `${isUsable ? base : `test_${shortHash(name)}`}_tidy_`;
}

/** Functions and classes cannot go to another process. */
function plainData(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(plainData);
  if (!isPlainObject(value)) return Object(value) !== value || Buffer.isBuffer(value) ? value : undefined;
  const entries = Object.entries(value).map(([key, one]) => [key, plainData(one)]);
  return Object.fromEntries(entries.filter(([, one]) => one !== undefined));
}

const CONNECTION_OPTIONS = [
  'protocol',
  'ssl',
  'timezone',
  'keepDefaultTimezone',
  'schema',
  'searchPath',
  'dialectModulePath',
  'foreignKeys',
];

const cacheFolder = (): string =>
  existsSync('node_modules')
    ? resolve('node_modules', '.cache', 'sequelize-tidy')
    : join(tmpdir(), `sequelize-tidy-${shortHash(process.cwd())}`);

export function settingsOf({ database, config, cli }: Project): Settings {
  if (!database)
    throw new TidyError(
      'INVALID_CONFIG',
      `No test database is named in ${process.cwd()}. Set "database" in sequelize-tidy.config.js, give sequelize-cli's configuration a "test" environment, or set DATABASE_URL.`,
    );
  const db = newSequelize(database);
  const addresses = addressesOf(db);
  const [{ dialect, host, port, location }] = addresses;
  const name =
    databaseOf(db).copies.areFiles && location !== ':memory:'
      ? basename(location, extname(location))
      : location;
  if (name === '')
    throw new TidyError(
      'INVALID_CONFIG',
      'The configured database has no name. If that comes from a variable, load it in the configuration.',
    );
  if (!isTestDatabaseName(name))
    throw new TidyError(
      'NOT_A_TEST_DATABASE',
      `The configured database is "${name}", and no word in that name starts with "test". Name a test database, such as "${name}_test". It need not exist if there are migrations.`,
    );
  const { options } = internals(db);
  const { username, password, dialectOptions }: Options = primarySettingsOf(db);
  const picked = Object.entries(options).filter(([key]) => CONNECTION_OPTIONS.includes(key));
  return {
    addresses,
    connection: plainData({
      ...Object.fromEntries(picked),
      dialect,
      host,
      port,
      username,
      password,
      dialectOptions,
    }) as Options,
    url: database.url,
    urlVariables: unique(['DATABASE_URL', cli.environment?.use_env_variable ?? 'DATABASE_URL']),
    prefix: prefixOf(name === ':memory:' ? 'memory_test' : name),
    folder: cacheFolder(),
    tracker: config.tracker ?? 'changes',
    options: config.options ?? {},
  };
}
