import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { install } from '../support/install';
import { race, report, withDatabases, withFolder } from './measure';

const [TABLES, FILES, TESTS] = [100, 40, 10];

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const numbered = (index) => String(index).padStart(3, '0');

const migration = (index) => `module.exports = { async up(queryInterface, { INTEGER, STRING }) {
  await queryInterface.createTable('t${index}', {
    id: { type: INTEGER, primaryKey: true, autoIncrement: true },
    name: STRING,
    parentId: { type: INTEGER${index % 5 > 0 ? `, references: { model: 't${index - 1}' }` : ''} },
  });
  await queryInterface.addIndex('t${index}', ['parentId']);
} };`;

/** Each file works on a chain of five tables: it adds ten rows, changes a seed row, and counts. */
const testFile = (index) => `
  const { models } = require('../models');
  const chain = models.slice(${(index * 5) % TABLES}).slice(0, 5);
  for (let test = 0; test < ${TESTS}; test++) it('test ' + test, async () => {
    expect(await models[0].count({ where: { name: 'seed' } })).toBe(10);
    for (let row = 0, last; row < 10; row++) last = await chain[row % 5].create({ name: 'row', parentId: row % 5 ? last.id : null });
    await models[0].update({ name: 'changed' }, { where: { id: 1 } });
    expect(await chain[4].count()).toBe(2);
  });`;

const filesOf = (url) => ({
  'package.json': '{}',
  'config/config.json': JSON.stringify({ test: { url, logging: false } }),
  'models/index.js': `
    const { Sequelize, INTEGER, STRING } = require('sequelize');
    const sequelize = new Sequelize(require('../config/config.json').test.url, { logging: false });
    const define = (_, index) => sequelize.define('t' + index, { name: STRING, parentId: INTEGER }, { freezeTableName: true, timestamps: false });
    afterAll(() => sequelize.close());
    module.exports = { sequelize, models: Array.from({ length: ${TABLES} }, define) };`,
  'seeders/seeds.js': `module.exports = { async up(queryInterface) {
    for (const table of ['t0', 't5', 't10']) await queryInterface.bulkInsert(table, Array(10).fill({ name: 'seed' }));
  } };`,
  'truncate.js': `
    const { sequelize, models } = require('./models');
    beforeEach(async () => {
      await sequelize.query('TRUNCATE ' + models.map(({ name }) => name) + ' RESTART IDENTITY');
      await require('./seeders/seeds').up(sequelize.getQueryInterface());
    });`,
  'truncating.json': JSON.stringify({ transform: {}, maxWorkers: 1, setupFilesAfterEnv: ['./truncate.js'] }),
  'tidy.json': JSON.stringify({
    transform: {},
    maxWorkers: 2,
    globalSetup: 'sequelize-tidy/prepare',
    setupFilesAfterEnv: ['sequelize-tidy/jest'],
  }),
  ...Object.fromEntries(times(TABLES, (index) => [`migrations/${numbered(index)}.js`, migration(index)])),
  ...Object.fromEntries(times(FILES, (index) => [`test/${numbered(index)}.test.js`, testFile(index)])),
});

export const jestSuite = (servers) =>
  withDatabases(servers, 'PostgreSQL', (open) =>
    withFolder(async (cwd) => {
      const { url } = await open();
      for (const [name, content] of Object.entries(filesOf(url))) {
        mkdirSync(dirname(join(cwd, name)), { recursive: true });
        writeFileSync(join(cwd, name), content);
      }
      install(join(cwd, 'node_modules'));
      // Through the environment, since a copy does not inherit its template's settings. No contender waits for the disk.
      const env = { ...process.env, NODE_ENV: 'test', PGOPTIONS: '-c synchronous_commit=off' };
      const node = (...parameters) => promisify(execFile)(process.execPath, parameters, { cwd, env });
      const jest = (config) => ({ run: () => node('node_modules/jest/bin/jest.js', `--config=${config}`) });
      await node('node_modules/sequelize-cli/lib/sequelize', 'db:migrate');
      try {
        const result = await race({ tidy: jest('tidy.json'), truncating: jest('truncating.json') }, 3, 1);
        report.heading(
          `A Jest suite of ${FILES} files and ${FILES * TESTS} tests on ${TABLES} tables: PostgreSQL`,
        );
        report.faster(
          ['two lines of setup, two workers', result.tidy],
          ['serial, with `TRUNCATE` and seeds', result.truncating],
          2.5,
        );
      } finally {
        await node('node_modules/sequelize-tidy/dist/cli/main.js', 'prepare', '--drop');
      }
    }),
  );
