import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { isSqlite, onEachDatabase, onePerFamily } from '../support/databases';
import { addsSecond, expectPassed, oneTest, openProject, testFile, twice } from '../support/projects';
import { root } from '../support/run-node';

onEachDatabase((target) => {
  it.skipIf(isSqlite(target))(
    'warns when the app has only an instance for another test database',
    async () => {
      const project = await openProject(target);
      await project.create(`${project.name}_2`);
      project.write({
        'test/a.test.js': `const db = new (require('sequelize'))('${project.url}_2', { logging: false });
          require('node:test')('works', () => db.authenticate().then(() => db.close()));`,
      });
      expectPassed(await project.test(), [
        expect.stringMatching(/_test_2", and has no instance for the configured/),
      ]);
    },
  );

  const concurrent = `
      let arrived = 0;
      for (const delay of [0, 300]) it.concurrent('overlaps ' + delay, async () => {
        await Note.create({ id: 10 + delay });
        for (arrived++; arrived < 2; ) await new Promise((done) => setTimeout(done, 10));
        await new Promise((done) => setTimeout(done, delay));
        assert.equal(await Note.count(), 3);
      });`;

  it.each(['jest', 'vitest'])(
    '%s: undoes concurrent tests when the last ends, and is deaf to faked timers',
    async (runner) => {
      const project = await openProject(target, {
        'test/a.test.js': testFile(`
          describe('together', () => { ${concurrent} });
          describe('later', () => {
            const timers = ${runner === 'jest' ? 'jest' : 'vi'};
            beforeEach(() => void timers.useRealTimers());
            after(async () => { timers.useRealTimers(); await sequelize.close(); timers.useFakeTimers(); });
            ${twice(`${addsSecond} timers.useFakeTimers();`)}
          });`),
      });
      expectPassed(await project.run(runner));
    },
  );

  describe('Jest', () => {
    it('redirects the instances of a second copy of Sequelize, as it loads and after resetModules', async () => {
      const project = await openProject(target, {
        'packages/db/index.js': `module.exports = new (require('sequelize'))({ ...require('../../config/config.json').test, logging: false });`,
        'test/a.test.js': testFile(`
            const insert = (text) => require('../packages/db').query("INSERT INTO notes (text) VALUES ('" + text + "')");
            const loading = insert('at load');
            before(() => loading);
            ${twice(`jest.resetModules(); await insert('other'); assert.equal(await texts(), '1 seed,2 at load,3 other');`)}`),
      });
      cpSync(
        join(root, 'node_modules/sequelize'),
        join(project.folder, 'packages/db/node_modules/sequelize'),
        { recursive: true, dereference: true },
      );
      expectPassed(await project.run('jest in band'));
      expect(await project.databases()).not.toContain(project.name);
    });

    it('holds after resetModules, for an instance from setupFiles, and after a file whose tests are all skipped', async () => {
      const project = await openProject(target, {
        'test/a.test.js': testFile(
          twice(`
              ${addsSecond}
              jest.resetModules();
              const again = require('../models');
              await again.Note.create({});
              assert.equal((await require('sequelize-tidy/jest').clean.pending()).length, 2);
              expect(await again.sequelize.query('SELECT id FROM notes WHERE id = 1', { type: 'SELECT' })).toStrictEqual([{ id: 1 }]);`),
        ),
        'test/b.test.js': `jest.mock('sequelize'); it('is mocked', () => expect(jest.isMockFunction(require('sequelize').Sequelize)).toBe(true));`,
        'test/c.test.js': testFile(
          `Note.create({ text: 'at load' }); it.skip('never', () => {}); /* ${'large files go first '.repeat(99)} */`,
        ),
      });
      expectPassed(await project.run('jest in band', ['--setupFiles=./models/index.js']));
      expect(await project.databases()).not.toContain(project.name);
    });
  });

  it.each([
    ['vitest without isolation', 'vitest', '-t'],
    ['mocha in parallel', 'mocha', '--grep'],
  ])(
    '%s: undoes what a file wrote as it loaded, though none of its tests ran',
    async (runner, entry, flag) => {
      const loads = `import app from '../models/index.js'; import 'sequelize-tidy/${entry}'; await app.Note.create({ text: 'at load' });`;
      const unwanted = `${loads} it('is filtered out', () => {}); /* ${'large files go first '.repeat(99)} */`;
      const project = await openProject(target, {
        'test/a.test.mjs': unwanted,
        'test/b.test.mjs': unwanted,
        'test/c.test.mjs': `${loads} import assert from 'node:assert'; ${twice('assert.equal(await app.Note.count(), 2);')}`,
      });
      const result = await project.run(runner, [flag, 'round']);
      expectPassed(result);
      expect(result.output).toMatch(/2 pass/);
    },
  );

  it("Mocha: keeps what a root hook wrote for all files, and each file's own data for that file", async () => {
    const file = testFile(`describe('file', () => {
        before(() => Note.create({ text: 'file' }));
        ${twice(`assert.equal(await texts(), '1 seed,2 root,3 file'); await Note.destroy({ where: {} });`)}
      });`);
    const project = await openProject(target, {
      'test/a.test.js': file,
      'test/b.test.js': file,
      'test/root.js': testFile(`before(() => Note.create({ text: 'root' }));`),
    });
    expectPassed(await project.run('mocha'));
    expectPassed(await project.run('mocha', ['test/a.test.js', 'test/root.js']));
  });

  it("node:test: undoes each test although the runner's own process, or a wrapper, has loaded the entry", async () => {
    const project = await openProject(target, {
      'wrapper.js': `process.exit(require('node:child_process').spawnSync(process.execPath, ['--test', 'test/'], { stdio: 'inherit' }).status);`,
      'test/a.test.js': testFile(twice(addsSecond)),
    });
    expectPassed(await project.node(['--require=sequelize-tidy/node-test', '--test', 'test/']));
    expectPassed(await project.node(['wrapper.js'], { NODE_OPTIONS: '--import=sequelize-tidy/node-test' }));
  });

  it.each(['jest in band', 'node:test'])('%s: redirects a thread', async (runner) => {
    const project = await openProject(target, {
      'job.js': `const { Note, sequelize } = require('./models'); Note.create({ text: 'thread' }).then(() => sequelize.close());`,
      'test/a.test.js': testFile(
        twice(
          `await require('node:events').once(new (require('node:worker_threads').Worker)('./job.js'), 'exit'); assert.equal(await texts(), '1 seed,2 thread');`,
        ),
      ),
    });
    expectPassed(await project.run(runner));
  });

  it("node:test: keeps a file's data while it awaits its tests one by one", async () => {
    const project = await openProject(target, {
      'test/a.test.mjs': `
          import assert from 'node:assert';
          import test from 'node:test';
          import models from '../models/index.js';
          await models.Note.create({});
          for (const round of [1, 2, 3, 4]) {
            await test('round ' + round, async () => assert.equal((await models.Note.create({})).id, 3));
            await new Promise((done) => setTimeout(done, 100));
          }`,
    });
    expectPassed(await project.run('node:test'));
    const [, copy] = await project.databases();
    expect(await project.sql(copy, 'SELECT id FROM notes')).toEqual([{ id: 1 }]);
  });

  it('Vitest: refuses a pool in which instances would go unseen', async () => {
    const project = await openProject(target, { 'test/a.test.js': oneTest('') });
    expect(await project.run('vitest', ['--pool=vmForks'])).toMatchObject({
      code: 1,
      output: expect.stringContaining('Use "forks" or "threads"'),
    });
  });

  it('node:test: a fork shares the copy, and a hook that throws stops no clean', async () => {
    const project = await openProject(target, {
      'child.js': `const { Note, sequelize } = require('./models'); Note.create({ text: 'fork' }).then(() => sequelize.close());`,
      'test/a.test.js': testFile(`
          it('throws', { todo: true }, async (test) => { test.after(() => { throw new Error('hook'); }); await Note.create({}); });
          ${twice(`await require('node:events').once(require('node:child_process').fork('child.js'), 'exit'); assert.equal(await texts(), '1 seed,2 fork');`)}`),
    });
    expectPassed(await project.run('node:test'));
    expect(await project.databases()).toHaveLength(2);
  });
}, onePerFamily);
