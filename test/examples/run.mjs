// Runs the examples as users would, from the packed package: `npm run test:examples -- [project ...]`.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { Sequelize } from 'sequelize';
import { startServers } from '../support/servers.ts';

const root = join(import.meta.dirname, '..', '..');
const TIMEOUT = 120_000;

// Jest would give up its workers once its cache says that the files are fast.
const JEST = { command: 'npx jest --maxWorkers=2 --no-cache', passed: /^Tests: +(\d+) passed/m };
const MOCHA = { command: 'npm run test:mocha -- --jobs=2', passed: /^ +(\d+) passing/m };
const PLAYWRIGHT = { passed: /^ +(\d+) passed/m };
const RUNNERS = {
  jest: JEST,
  vitest: { command: 'npm run test:vitest -- --maxWorkers=2', passed: /^ +Tests +(\d+) passed/m },
  mocha: MOCHA,
  'mocha, serial': { ...MOCHA, command: 'npx mocha --require sequelize-tidy/mocha' },
  // Node takes no option after the files, so the script cannot be given these.
  'node:test': {
    command:
      'node --import sequelize-tidy/node-test --test --test-concurrency=2 --test-reporter=tap test/*.test.js',
    passed: /^# pass (\d+)/m,
  },
  playwright: { ...PLAYWRIGHT, command: 'npm test -- tests/' },
  'worker fixtures': { ...PLAYWRIGHT, command: 'npm test -- cases/account --workers=1', tests: 4 },
  'a file in parts': { ...PLAYWRIGHT, command: 'npm test -- cases/a-blocker cases/parts', tests: 5 },
};

/** A runner can lose tests and still pass, hence `tests`. `versions` replace those in the example's lockfile. */
const PROJECTS = {
  express: {
    tests: 10,
    runners: ['jest', 'vitest', 'mocha', 'mocha, serial', 'node:test'],
    databases: ['sqlite', 'postgres', 'mysql'],
  },
  'older-runners': {
    example: 'express',
    tests: 10,
    // The date pins what they depend on.
    versions: ['jest@29.7.0', 'vitest@2.1.9', 'mocha@10.8.2', '--before=2026-12-24'],
    runners: ['jest', 'vitest', 'mocha'],
    databases: ['postgres'],
  },
  nestjs: { tests: 7, runners: ['jest'], databases: ['sqlite', 'postgres', 'mysql'], isTyped: true },
  playwright: {
    tests: 6,
    cases: 'playwright-cases',
    runners: ['playwright', 'worker fixtures', 'a file in parts'],
    databases: ['sqlite', 'postgres', 'mysql'],
    isTyped: true,
  },
};

const npm = (cwd, ...parameters) =>
  execFileSync('npm', [...parameters, '--loglevel=error'], {
    cwd,
    stdio: ['ignore', 'pipe', 'inherit'],
    encoding: 'utf8',
  });

function install(example, folder, packages) {
  const filter = (path) => !/^node_modules$|\.sqlite$/.test(basename(path));
  cpSync(join(root, 'examples', example), folder, { recursive: true, filter });
  npm(folder, 'install', '--save-dev', '--ignore-scripts', '--prefer-offline', '--no-audit', ...packages);
  // Compiling the driver again would take minutes.
  const driver = join('node_modules', 'sqlite3');
  rmSync(join(folder, driver), { recursive: true });
  symlinkSync(join(root, driver), join(folder, driver));
}

async function shell(command, cwd, variables = {}) {
  const env = { ...process.env, NODE_ENV: undefined, DATABASE_URL: undefined, ...variables };
  const child = spawn(command, { cwd, env, shell: true, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  // The whole group, since a runner's workers would outlive it.
  const timer = setTimeout(() => process.kill(-child.pid, 'SIGKILL'), TIMEOUT);
  const [code, signal] = await once(child, 'close');
  clearTimeout(timer);
  return { problem: code !== 0 && `ended with ${signal ?? code}`, output: stripVTControlCharacters(output) };
}

const cacheOf = (folder) => join(folder, 'node_modules', '.cache', 'sequelize-tidy');

const sqliteFilesIn = (folder) =>
  existsSync(folder) ? readdirSync(folder).filter((file) => file.endsWith('.sqlite')) : [];

/** The example's own choice, when there is no DATABASE_URL. */
const sqliteDatabase = (folder) => ({
  list: async () => ({
    isCreated: sqliteFilesIn(folder).length > 0,
    made: sqliteFilesIn(cacheOf(folder)),
  }),
});

function serverDatabase(server) {
  const name = `example${process.pid}_test`;
  const sql = server.startsWith('postgres')
    ? 'SELECT datname AS name FROM pg_database'
    : 'SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA';
  return {
    url: Object.assign(new URL(server), { pathname: `/${name}` }).href,
    async list() {
      const db = new Sequelize(server, { logging: false });
      const names = (await db.query(sql, { type: 'SELECT' }).finally(() => db.close())).map(
        (row) => row.name,
      );
      return { isCreated: names.includes(name), made: names.filter((one) => one.startsWith(`${name}_`)) };
    },
  };
}

async function runTests(folder, { command, passed, tests }, database) {
  const run = await shell(command, folder, { DATABASE_URL: database.url });
  const count = Number(passed.exec(run.output)?.[1] ?? 0);
  const { isCreated, made } = await database.list();
  const problem =
    run.problem ||
    (count !== tests && `passed ${count} tests of ${tests}`) ||
    (run.output.includes('TidyWarning') && 'gave a warning') ||
    (isCreated && 'created the configured database') ||
    (made.length === 0 && 'used another database');
  return { ...run, problem, summary: `${count} tests` };
}

async function drop(folder, database) {
  const env = { DATABASE_URL: database.url };
  const run = await shell('node_modules/.bin/sequelize-tidy prepare --drop', folder, env);
  const { made } = await database.list();
  return { ...run, problem: run.problem || (made.length > 0 && `left ${made.join(', ')}`) };
}

async function check(title, work) {
  const start = performance.now();
  const { problem, output, summary = 'passed' } = await work();
  const seconds = ((performance.now() - start) / 1000).toFixed(1);
  console.log(problem ? `FAILED ${title}: ${problem}\n${output}` : `ok ${title}: ${summary}, ${seconds} s`);
  if (problem) process.exitCode = 1;
}

async function runProject(name, work, tarball, servers) {
  const { example = name, versions = [], cases, tests, runners, databases, isTyped } = PROJECTS[name];
  const folder = join(work, name);
  install(example, folder, [tarball, ...versions]);
  if (cases) cpSync(join(import.meta.dirname, cases), join(folder, 'cases'), { recursive: true });
  if (isTyped) await check(`${name}, types`, () => shell('npm run typecheck', folder));
  for (const kind of databases.filter((one) => one === 'sqlite' || servers[one])) {
    const database = kind === 'sqlite' ? sqliteDatabase(folder) : serverDatabase(servers[kind]);
    for (const runner of runners) {
      // So each runner builds a template once. On the servers it takes over the copies of the runner before.
      if (kind === 'sqlite') rmSync(cacheOf(folder), { recursive: true, force: true });
      await check(`${name}, ${kind}, ${runner}`, () =>
        runTests(folder, { tests, ...RUNNERS[runner] }, database),
      );
    }
    await check(`${name}, ${kind}, prepare --drop`, () => drop(folder, database));
  }
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PROJECTS);
const unknown = names.find((name) => !Object.hasOwn(PROJECTS, name));
if (unknown) throw new Error(`"${unknown}" is not one of ${Object.keys(PROJECTS).join(', ')}.`);

const work = mkdtempSync(join(tmpdir(), 'tidy-examples-'));
let servers;
try {
  npm(root, 'pack', '--pack-destination', work);
  const tarball = join(work, readdirSync(work)[0]);
  servers = await startServers();
  for (const name of names) await runProject(name, work, tarball, servers);
} finally {
  await servers?.stop();
  rmSync(work, { recursive: true, force: true });
}
