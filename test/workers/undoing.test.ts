import { expect, it } from 'vitest';
import { isOldSqlite, isSqlite, onEachDatabase, onePerFamily } from '../support/databases';
import {
  addsSecond,
  configFile,
  expectPassed,
  migration,
  oneTest,
  openProject,
  RUNNERS,
  testFile,
  twice,
} from '../support/projects';

onEachDatabase((target) => {
  it.each(['transaction', 'created'])('undoes tests and files with the tracker %s', async (tracker) => {
    const withData = testFile(`describe('kept', () => {
      before(() => Note.create({ text: 'kept' }));
      ${twice(`assert.equal(await texts(), '1 seed,2 kept'); await Note.create({ text: 'new' });`)}
    });`);
    const plain = testFile(`describe('plain', () => { ${twice(addsSecond)} });`);
    const project = await openProject(target, {
      ...configFile(`{ tracker: '${tracker}' }`),
      'test/a.test.js': withData,
      'test/b.test.js': plain,
      'test/c.test.js': withData + 'after(() => sequelize.close());',
    });
    for (const runner of ['mocha', 'jest in band']) {
      const result = await project.run(runner);
      // MySQL cannot set a counter while a transaction keeps rows, and says so.
      expectPassed({ ...result, warnings: result.warnings.filter((text) => !text.includes('restartIds')) });
    }
  });

  it('puts a counter back to where the template or beforeAll had it', async () => {
    const project = await openProject(target, {
      'seeders/2-gap.js': migration(`
        for (const text of ['a', 'b']) await queryInterface.bulkInsert('notes', [{ text }]);
        await queryInterface.bulkDelete('notes', {});`),
      'seeders/1-notes.js': null,
      'test/a.test.js': testFile(`
        describe('first', () => { ${twice('assert.equal((await Note.create({})).id, 3);')} });
        describe('second', () => {
          before(async () => (await Note.create({})).destroy());
          ${twice('assert.equal((await Note.create({})).id, 4);')}
        });`),
    });
    expectPassed(await project.test());
    expectPassed(await project.test());
  });

  it("works beside the app's own trackers, helpers that empty every table, and an instance that closes", async () => {
    const project = await openProject(target, {
      'test/a.test.js': testFile(`
        const tidy = require('sequelize-tidy');
        for (const name of ['trackCreated', 'trackChanges', 'trackInTransaction']) {
          describe(name, () => {
            let clean;
            before(() => { clean = tidy[name]({ sequelize }, name === 'trackChanges' ? { connections: 'all' } : {}); });
            afterEach(() => clean());
            after(() => clean.stop());
            ${twice(`assert.equal(await texts(), '1 seed'); await Note.create({}); await clean(); assert.equal(await texts(), '1 seed'); await Note.create({});`)}
          });
        }
        describe('helpers', () => {
          ${twice(`
            assert.equal(await texts(), '1 seed');
            const tables = await sequelize.getQueryInterface().showAllTables();
            assert.deepEqual(tables.map((table) => table.tableName ?? table).sort(), ['SequelizeMeta', 'notes']);
            await sequelize.truncate({ restartIdentity: true });
            await Note.create({ text: 'alone' });`)}
          it('closes', async () => { await Note.create({}); await sequelize.close(); });
        });`),
    });
    expectPassed(await project.test());
  });

  it('lets a file call sync({ force: true }) before each test, with one warning', async () => {
    const project = await openProject(target, {
      'test/a.test.js': testFile(`describe('sync', () => {
        before(() => Note.update({ text: 'changed' }, { where: {} }));
        beforeEach(() => sequelize.sync({ force: true }));
        ${twice(`await Note.create({ text: 'new' }); assert.equal(await texts(), '1 new');`)}
      });`),
      'test/b.test.js': testFile(`describe('later', () => { ${twice(addsSecond)} });`),
    });
    expectPassed(await project.run('mocha'), [
      expect.stringMatching(/^test\/a.test.js left the database changed: .*"notes" has 0 rows instead of 1/),
    ]);
  });

  it('fails only the test that leaves a transaction open', async () => {
    const project = await openProject(target, {
      ...configFile('{ options: { timeout: 1000 } }'),
      'test/a.test.js': testFile(`
        it('leaks', async () => { await Note.create({}); await Note.create({}, { transaction: await sequelize.transaction() }); });
        ${twice(addsSecond)}`),
    });
    const { output, warnings } = await project.run('mocha', ['--exit']);
    expect(output).toMatch(/1 failing[^]*leaks:\s+TidyError: The test left a transaction open/);
    expect(output).toMatch(/✔ round 1[^]*✔ round 2/);
    expect(warnings).toEqual([]);
  });

  it("undoes every instance's rows although the clean of one fails", async () => {
    const project = await openProject(target, {
      ...configFile(`{ tracker: 'created', options: { onChangedRows: 'throw' } }`),
      'test/a.test.js': testFile(`
        const other = open();
        it('leaks', async () => {
          await Note.update({ text: 'changed' }, { where: {} });
          await other.query("INSERT INTO notes (text) VALUES ('other')");
        });
        it('follows', async () => assert.equal(await texts(), '1 changed'));`),
    });
    const { output } = await project.run('mocha', ['--exit']);
    expect(output).toMatch(/✔ follows[^]*1 failing[^]*leaks:\s+TidyError: The test updated or deleted/);
  });

  it('waits for a transaction that spans the file, and says so', async () => {
    const project = await openProject(target, {
      ...configFile('{ options: { timeout: 1000 } }'),
      'test/a.test.js': testFile(`
        describe('within', () => {
          let transaction;
          before(async () => Note.create({}, { transaction: (transaction = await sequelize.transaction()) }));
          after(() => transaction.commit());
          ${twice('await Note.create({}, { transaction });')}
        });`),
    });
    expectPassed(await project.test(), [
      expect.stringContaining('a transaction that began outside a test is still open'),
    ]);
    const [, copy] = await project.databases();
    expect(await project.sql(copy, 'SELECT id FROM notes')).toEqual([{ id: 1 }]);
  });

  it('leaves the rows after forget(), until the next file', async () => {
    const project = await openProject(target, {
      'test/a.test.js': oneTest(`
        const { clean } = require('sequelize-tidy/node-test');
        ${addsSecond}
        assert.deepEqual(await clean.pending(), [{ table: 'notes', key: { id: 2 }, action: 'insert' }]);
        await clean.forget();`),
    });
    for (let run = 0; run < 2; run++) {
      const result = await project.test();
      expectPassed(result);
      const [, copy] = await project.databases();
      expect(result.output).toContain(copy);
      expect(await project.sql(copy, 'SELECT id FROM notes ORDER BY id')).toEqual([{ id: 1 }, { id: 2 }]);
    }
  });

  it('neither undoes nor compares an ignored table, and verifies the others on request', async () => {
    const project = await openProject(target, {
      ...configFile(`{ options: { ignore: [/^jobs/], verify: 'each' } }`),
      'migrations/2-jobs.js': migration(
        `await queryInterface.createTable('jobs', { id: { type: INTEGER, primaryKey: true, autoIncrement: true }, n: INTEGER });`,
      ),
      'test/a.test.js': testFile(
        twice(`${addsSecond} await sequelize.query('INSERT INTO jobs (n) VALUES (1)');`),
      ),
    });
    expectPassed(await project.test());
    const [, copy] = await project.databases();
    expect(await project.sql(copy, 'SELECT id FROM jobs ORDER BY id')).toEqual([{ id: 1 }, { id: 2 }]);
  });

  it.skipIf(isSqlite(target))(
    'points URLs and replicas at the copy, and leaves other databases alone',
    async () => {
      const project = await openProject(target);
      const other = `${project.name}_other`;
      await project.create(other);
      await project.sql(other, 'CREATE TABLE logs (id int)');
      project.write({
        'test/a.test.js': oneTest(`
        const { Sequelize } = require('sequelize');
        const instances = [
          new Sequelize('${project.url.replace('127.0.0.1', 'localhost')}', { logging: false }),
          new Sequelize(process.env.DATABASE_URL, { logging: false }),
          open({ replication: { write: {}, read: [{ host: 'replica.invalid' }] } }),
        ];
        await Note.create({});
        for (const db of instances) assert.equal((await db.query('SELECT * FROM notes', { type: 'SELECT' })).length, 2);
        const other = new Sequelize('${project.url}_other', { logging: false });
        await other.query('INSERT INTO logs VALUES (1)');
        new Sequelize('${project.url.replace('127.0.0.1', 'elsewhere.invalid')}');
        await Promise.all([other, ...instances].map((db) => db.close()));`),
      });
      expectPassed(await project.test(), [expect.stringContaining('It is taken for another database')]);
      expect(await project.sql(other, 'SELECT * FROM logs')).toEqual([{ id: 1 }]);
    },
  );

  it.each(['jest in band', 'mocha'])(
    '%s: redirects an instance that an earlier setup file has made and wrapped',
    async (runner) => {
      const project = await openProject(target, {
        'early.js': `const { sequelize } = require('./models');
        const query = sequelize.query.bind(sequelize);
        sequelize.query = (...parameters) => query(...parameters);`,
        'test/a.test.js': testFile(
          twice(
            `await sequelize.query("INSERT INTO notes (text) VALUES ('raw')"); assert.equal(await texts(), '1 seed,2 raw');`,
          ),
        ),
      });
      const [program, ...flags] = RUNNERS[runner];
      const early = runner === 'mocha' ? '--require=./early.js' : '--setupFiles=./early.js';
      const result = await project.node([program, early, ...flags], { NODE_ENV: 'test' });
      if (isOldSqlite(target))
        expect(result).toMatchObject({ code: 1, output: expect.stringContaining('Upgrade sqlite3') });
      else expectPassed(result);
      expect(await project.databases()).not.toContain(project.name);
    },
  );
}, onePerFamily);
