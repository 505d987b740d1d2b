import { expect, it } from 'vitest';
import { blocksFor, filesOf } from '../package/manual-blocks';
import { onEachDatabase } from '../support/databases';
import { configFile, expectPassed, migration, oneTest, openProject } from '../support/projects';

onEachDatabase(
  (target) => {
    it.each([
      [
        'a database that is not for tests',
        configFile(`{ database: 'sqlite:shop.sqlite' }`),
        /"shop", and no word/,
      ],
      ['a misspelt key', configFile(`{ input: [] }`), /has no option "input".*"inputs"/],
      [
        "another tracker's option",
        configFile(`{ options: { onUntracked: 'throw' } }`),
        /'changes' has no option "onUntracked"/,
      ],
      [
        'inputs that match nothing',
        configFile(`{ inputs: ['migration/*'] }`),
        /no file matches "migration\/\*"/,
      ],
      [
        'a dialect that is not supported',
        configFile(`{ database: 'mssql://127.0.0.1/test' }`),
        /but is "mssql"/,
      ],
      ['a database with no name', configFile(`{ database: 'postgres://127.0.0.1' }`), /has no name/],
      ['no database', { config: null }, /No test database is named/],
      [
        'an unset variable',
        { 'config/config.json': '{ "test": { "use_env_variable": "TEST_URL" } }' },
        /from TEST_URL, which is not set/,
      ],
      [
        'a prepare that throws',
        configFile(`{ prepare() { throw new Error('no luck'); } }`),
        /"prepare" in sequelize-tidy.config.js failed[^]*no luck/,
      ],
      ['a prepare that exits', configFile(`{ prepare: () => process.exit(0) }`), /ended early/],
      [
        'a command that fails',
        configFile(`{ prepare: 'echo no luck; exit 3' }`),
        /failed, so there is no template.\s+no luck/,
      ],
    ])('refuses %s', async (_, files, message) => {
      const project = await openProject(target, { 'test/a.test.js': oneTest(''), ...files });
      expect(await project.test()).toMatchObject({ code: 1, output: expect.stringMatching(message) });
    });

    it('follows .sequelizerc, use_env_variable and .env.test, and keeps what they set from the tests', async () => {
      const project = await openProject(target, {
        migrations: null,
        '.env.test': 'TEST_URL=sqlite:shop_test.sqlite',
        '.sequelizerc': `process.env.LEAK = '1'; module.exports = { config: 'db/config.mjs', 'migrations-path': 'db/steps' };`,
        'db/config.mjs': `export default async () => ({ test: { use_env_variable: 'TEST_URL', migrationStorage: 'json', seederStorage: 'json' } });`,
        'db/steps/1.js': migration(
          `await queryInterface.createTable('notes', { id: INTEGER, text: STRING });`,
        ),
        'sequelize-meta.json': '["1.js"]',
        'test/a.test.js': oneTest(`
          const db = new (require('sequelize'))(process.env.TEST_URL);
          assert.deepEqual([await db.query('SELECT text FROM notes', { plain: true }), process.env.LEAK], [{ text: 'seed' }, undefined]);`),
      });
      expectPassed(await project.test());
      expect([project.read('sequelize-meta.json'), project.read('sequelize-data.json')]).toEqual([
        '["1.js"]',
        '',
      ]);
    });

    it('the files of the getting-started page pass', async () => {
      const project = await openProject(target, { migrations: null, seeders: null });
      project.write(filesOf(blocksFor('first project')));
      const result = await project.node(['node_modules/jest/bin/jest.js', '--maxWorkers=2']);
      expectPassed(result);
      expect(result.output).toMatch(/from 1 migration and 1 seeder[^]*Tests: +4 passed/);
    });

    it('warns when the app opens its development database instead', async () => {
      const project = await openProject(target, {
        'test/a.test.js': oneTest('await sequelize.authenticate();'),
      });
      expectPassed(await project.test(undefined, { NODE_ENV: 'development' }), [
        expect.stringMatching(/development.sqlite", which is no test database/),
      ]);
    });

    it('migrates the template, and not the database of sequelize-cli, when the configuration names another', async () => {
      const project = await openProject(
        target,
        configFile(`{ database: { dialect: 'sqlite', storage: 'other_test.sqlite' } }`),
      );
      expect(await project.command(['prepare'])).toMatchObject({ code: 0 });
      const databases = await project.databases();
      expect(databases).toEqual([expect.stringMatching(/^other_test_tidy_/)]);
      expect(await project.sql(databases[0], 'SELECT text FROM notes')).toEqual([{ text: 'seed' }]);
    });

    it('the command takes --url, then --env, then DATABASE_URL, then the test environment', async () => {
      const project = await openProject(target, { 'development.sqlite': '', 'variable.sqlite': '' });
      await project.sql(project.name, 'CREATE TABLE notes (id int)', 'INSERT INTO notes VALUES (1)');
      const reset = async (flags, env) => (await project.command(['reset', ...flags], env)).output;
      const variable = { DATABASE_URL: 'sqlite:variable.sqlite' };
      expect(await reset([], {})).toContain(`empty every table in "${project.name}`);
      expect(await reset([], variable)).toContain('"variable');
      expect(await reset([], { NODE_ENV: 'development' })).toContain('"development');
      expect(await reset(['--env', 'development'], variable)).toContain('"development');
      expect(await reset(['--env', 'staging'], variable)).toContain('has no environment "staging"');
      expect(await reset(['--env', 'test', '--yes'], variable)).toContain('Removed 1 row');
    });

    it('--reset-db with --stamp-migrations warns of what only the migrations have', async () => {
      const project = await openProject(target, { 'notes.yml': 'Note: [{ text: loaded }]' });
      const flags = [
        '--models',
        'models',
        '--env',
        'test',
        '--reset-db',
        '--stamp-migrations',
        'migrations',
        '--yes',
      ];
      expect(await project.command(['load', 'notes.yml', ...flags])).toMatchObject({
        code: 0,
        output: expect.stringMatching(/warning: The tables come from the models.*Constraints/),
      });
    });
  },
  ({ name }) => name === 'sqlite file',
);
