import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Sequelize } from 'sequelize';
import { expect, inject, onTestFinished } from 'vitest';
import { admin, dropDatabase, folderWith, isPostgres, isSqlite } from './databases';
import { install } from './install';
import { startNode } from './run-node';

const servers = inject('servers');

export const RUNNERS = {
  jest: ['node_modules/jest/bin/jest.js', '--config=jest.json', '--maxWorkers=2'],
  'jest in band': ['node_modules/jest/bin/jest.js', '--config=jest.json', '--runInBand'],
  vitest: ['node_modules/vitest/vitest.mjs', 'run', '--maxWorkers=2'],
  'vitest without isolation': [
    'node_modules/vitest/vitest.mjs',
    'run',
    '--maxWorkers=1',
    '--no-isolate',
    '--pool=threads',
  ],
  mocha: ['node_modules/mocha/bin/mocha.js', '--require=sequelize-tidy/mocha', '--timeout=20000'],
  'mocha in parallel': [
    'node_modules/mocha/bin/mocha.js',
    '--require=sequelize-tidy/mocha',
    '--timeout=20000',
    '--parallel',
    '--jobs=2',
  ],
  'node:test': ['--import=sequelize-tidy/node-test', '--test', '--test-concurrency=2', 'test/'],
};

export const migration = (body) =>
  `module.exports = { async up(queryInterface, { INTEGER, STRING }) { ${body} } };`;

/** One text for all runners. */
export const testFile = (body) => `
  const assert = require('node:assert/strict');
  const runner = globalThis.it ? globalThis : require('node:test');
  const { describe, it, beforeEach, afterEach } = runner;
  const [before, after] = [runner.before ?? runner.beforeAll, runner.after ?? runner.afterAll];
  const { sequelize, Note, open } = require('../models');
  const texts = async () => (await Note.findAll({ order: ['id'] })).map(({ id, text }) => id + ' ' + text).join();
  ${body}`;

/** A file with one test, which is given the names of `testFile`. */
export const oneTest = (body) => testFile(`it('works', async () => { ${body} });`);

export const twice = (body) => `for (const round of [1, 2]) it('round ' + round, async () => { ${body} });`;
export const addsSecond = `assert.equal(await texts(), '1 seed'); assert.equal((await Note.create({ text: 'new' })).id, 2);`;

export const configFile = (settings) => ({ 'sequelize-tidy.config.js': `module.exports = ${settings};` });

const filesOf = (database) => ({
  'package.json': '{}',
  'config/config.json': JSON.stringify({
    development: { dialect: 'sqlite', storage: 'development.sqlite' },
    test: database,
  }),
  'models/index.js': `
    const { Sequelize, STRING } = require('sequelize');
    const config = require('../config/config.json')[process.env.NODE_ENV || 'development'];
    const open = (more) => new Sequelize(config.database, config.username, config.password, { ...config, logging: false, pool: { idle: 50, evict: 50 }, ...more });
    const sequelize = open();
    module.exports = { sequelize, open, Note: sequelize.define('Note', { text: STRING }, { tableName: 'notes', timestamps: false }) };`,
  'migrations/1-notes.js': migration(
    `await queryInterface.createTable('notes', { id: { type: INTEGER, primaryKey: true, autoIncrement: true }, text: STRING });`,
  ),
  'seeders/1-notes.js': migration(`await queryInterface.bulkInsert('notes', [{ id: 1, text: 'seed' }]);`),
  'jest.json': JSON.stringify({
    globalSetup: 'sequelize-tidy/prepare',
    setupFilesAfterEnv: ['sequelize-tidy/jest'],
    transform: {},
    testTimeout: 20_000,
    cacheDirectory: '<rootDir>/node_modules/.cache/jest',
  }),
  'vitest.config.mjs': `export default { test: { globals: true, testTimeout: 20000, globalSetup: 'sequelize-tidy/prepare', setupFiles: 'sequelize-tidy/vitest' } };`,
});

/** A project as sequelize-cli lays it out, with a table of notes and one seed. Its test database does not exist. */
export async function openProject(target, files = {}) {
  const name = `app${randomBytes(4).toString('hex')}_test`;
  const server = isSqlite(target) ? undefined : admin(target.family);
  const url = server && new URL(servers[target.family].replace(/^\w+/, target.dialect));
  if (url) url.pathname = `/${name}`;
  if (target.owner) {
    await server.query(`CREATE ROLE ${name} LOGIN CREATEDB PASSWORD 'owner-secret'`);
    Object.assign(url, { username: name, password: 'owner-secret' });
  }
  const database = url
    ? {
        dialect: target.dialect,
        host: url.hostname,
        port: url.port,
        username: url.username,
        password: decodeURIComponent(url.password),
        database: name,
      }
    : { dialect: 'sqlite', storage: target.memory ? ':memory:' : `${name}.sqlite` };
  const folder = folderWith();
  const cache = join(folder, 'node_modules', '.cache', 'sequelize-tidy');

  function write(more) {
    for (const [path, content] of Object.entries(more)) {
      mkdirSync(dirname(join(folder, path)), { recursive: true });
      if (content === null) rmSync(join(folder, path), { recursive: true, force: true });
      else writeFileSync(join(folder, path), content);
    }
  }
  write({ ...filesOf(database), ...files });
  install(join(folder, 'node_modules'));

  /** The configured one and all that were made for it. */
  async function databases() {
    const list = isPostgres(target)
      ? 'SELECT datname AS name FROM pg_database'
      : 'SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA';
    const names = server
      ? (await server.query(list, { type: 'SELECT' }))
          .map((row) => row.name)
          .filter((one) => one.startsWith(name))
      : [folder, cache]
          .filter(existsSync)
          .flatMap((path) => readdirSync(path))
          .flatMap((file) => /^(.*)\.sqlite$/.exec(file)?.[1] ?? []);
    return names.sort();
  }

  onTestFinished(async () => {
    if (!server) return;
    for (const one of await databases()) await dropDatabase(target, server, one);
    if (target.owner) await server.query(`DROP ROLE ${name}`);
  });

  function start(parameters, env = {}) {
    const { child, finished } = startNode(parameters, { cwd: folder, env: { NODE_ENV: undefined, ...env } });
    const ended = finished.then(({ code, stdout, stderr }) => {
      const output = stdout + stderr;
      return { code, output, warnings: output.match(/(?<=TidyWarning: ).*/g) ?? [] };
    });
    return Object.assign(ended, { child });
  }

  return {
    name,
    folder,
    cache,
    database,
    url: url?.href ?? `sqlite:${join(folder, database.storage)}`,
    write,
    databases,
    read: (path) => (existsSync(join(folder, path)) ? readFileSync(join(folder, path), 'utf8') : ''),
    /** Resolves once a test has made this file. */
    reached: (path) => expect.poll(() => existsSync(join(folder, path)), { timeout: 40_000 }).toBe(true),
    node: start,
    /** One file, with the least delay. */
    test: (file = 'test/a.test.js', env = {}) => start(['--import=sequelize-tidy/node-test', file], env),
    /** Runs SQL on one of `databases()`, and returns the rows of the last statement. */
    async sql(location, ...statements) {
      const storage = join(location === name ? folder : cache, `${location}.sqlite`);
      const db = new Sequelize({ ...database, database: location, storage, logging: false });
      try {
        let rows;
        for (const sql of statements)
          rows = await db.query(sql, { type: /^SELECT/.test(sql) ? 'SELECT' : 'RAW' });
        return rows;
      } finally {
        await db.close();
      }
    },
    /** Makes a database as a user would. */
    async create(location) {
      mkdirSync(cache, { recursive: true });
      await server?.query(`CREATE DATABASE ${location}${target.owner ? ` OWNER ${name}` : ''}`);
    },
    run: (runner, parameters = [], env = {}) => start([...RUNNERS[runner], ...parameters], env),
    command: (parameters, env = {}) =>
      start(['node_modules/sequelize-tidy/dist/cli/main.js', ...parameters], env),
  };
}

/** With the run's output as the message, if it did not. */
export function expectPassed({ code, output, warnings }, expectedWarnings = []) {
  expect({ code, warnings }, output).toEqual({ code: 0, warnings: expectedWarnings });
}
