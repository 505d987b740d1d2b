import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import type { DatabaseServer } from '../../contracts/copies';
import { TidyError } from '../../errors';
import { lazy } from '../../support/lazy';
import { VERSION } from '../../support/version';
import type { Project } from '../config/project';
import { withSessionAt } from '../connect';
import { digestOf, readFingerprint } from '../fingerprint';
import type { Settings } from '../settings';
import { runPrepare, runSequelizeCli } from './fill';

/** How to make a template. */
export interface Recipe {
  /** Of all that the result depends on. */
  hash: string;
  /** For people: "12 migrations and 1 seeder". */
  origin: string;
  /** The location of a database to start from. */
  source?: string;
  fill?(location: string): Promise<void>;
}

const glob = (patterns: string[], cwd: string): string[] =>
  lazy.glob().globSync(patterns, { cwd, absolute: true, dot: true, ignore: ['**/node_modules/**'] });

/** The files that sequelize-cli would run. */
const scriptsIn = (folder: string): string[] => glob(['*.{js,cjs,ts,cts}', '!*.d.ts'], folder);

const counted = (count: number, noun: string): string[] =>
  count > 0 ? [`${count} ${noun}${count === 1 ? '' : 's'}`] : [];

function inputsOf({ config, configFile, cli }: Project): string[] {
  const own = configFile ? [resolve(configFile)] : [];
  if (config.inputs === undefined)
    return [...own, ...glob(['**'], cli.migrations), ...glob(['**'], cli.seeders)];
  const patterns = [config.inputs].flat();
  // A misspelt one would keep an outdated template in use.
  const idle = patterns.find(
    (pattern) => !pattern.startsWith('!') && glob([pattern], process.cwd()).length === 0,
  );
  if (idle) throw new TidyError('INVALID_CONFIG', `${configFile}: no file matches "${idle}" in inputs.`);
  return [...own, ...glob(patterns, process.cwd())];
}

function hashOf(project: Project, settings: Settings, more = ''): string {
  const { addresses, connection, tracker, options } = settings;
  const { define, migrationStorage, seederStorage } = project.cli.environment ?? {};
  const facts = [
    VERSION,
    addresses[0].location,
    connection.username,
    connection.timezone,
    connection.schema,
    tracker,
    options.ignore?.map(String),
  ];
  const hash = createHash('sha256').update(
    JSON.stringify([facts, define, migrationStorage, seederStorage, more]),
  );
  for (const file of inputsOf(project).sort()) {
    const content = readFileSync(file);
    hash.update(`${relative('.', file)}\0${content.length}\0`).update(content);
  }
  return hash.digest('hex').slice(0, 10);
}

async function fingerprintOfConfigured(server: DatabaseServer, settings: Settings): Promise<string> {
  const [{ location }] = settings.addresses;
  if (location === ':memory:') return '';
  if (!(await server.exists(location)))
    throw new TidyError(
      'PREPARE_FAILED',
      `The database "${location}" does not exist, and there are no migrations to build it from. Create it, or set "prepare" in sequelize-tidy.config.js.`,
    );
  return digestOf(await withSessionAt(settings, location, (session) => readFingerprint(session, {})));
}

export async function recipeOf(
  project: Project,
  settings: Settings,
  server: DatabaseServer,
): Promise<Recipe> {
  const { config, configFile, cli } = project;
  const { prepare } = config;
  const [migrations, seeders] = [scriptsIn(cli.migrations).length, scriptsIn(cli.seeders).length];
  if (prepare !== undefined) {
    const hasInputs = config.inputs !== undefined || migrations + seeders > 0;
    return {
      hash: hashOf(project, settings, String(prepare)),
      origin: `"prepare" in ${configFile}${hasInputs ? '' : '. No "inputs" are listed there, so only a change to that file builds it again'}`,
      fill: (location) => runPrepare(prepare, project, settings, location),
    };
  }
  const scripts = [...counted(migrations, 'migration'), ...counted(seeders, 'seeder')];
  const commands = [...(migrations > 0 ? ['db:migrate'] : []), ...(seeders > 0 ? ['db:seed:all'] : [])];
  const fill = (location: string): Promise<void> => runSequelizeCli(commands, project, settings, location);
  const [{ location: source }] = settings.addresses;
  const startsEmpty =
    migrations > 0 || (seeders > 0 && (source === ':memory:' || !(await server.exists(source))));
  if (startsEmpty) return { hash: hashOf(project, settings), origin: scripts.join(' and '), fill };
  // Seeders alone make no tables, so they run on a copy of the database.
  return {
    hash: hashOf(project, settings, await fingerprintOfConfigured(server, settings)),
    origin: [`"${source}" as it stands`, ...scripts].join(' and '),
    source,
    ...(seeders > 0 && { fill }),
  };
}
