import { execFileSync } from 'node:child_process';
import { expect, it } from 'vitest';
import {
  admin,
  isMariadb,
  isMysql,
  isPostgres,
  isSqlite,
  onEachDatabase,
  onePerFamily,
} from '../support/databases';
import { configFile, expectPassed, migration, oneTest, openProject } from '../support/projects';

const sees = (texts) => ({ 'test/a.test.js': oneTest(`assert.equal(await texts(), '${texts}');`) });
const addsNote = (text) =>
  migration(`await queryInterface.bulkInsert('notes', [{ id: 2, text: '${text}' }]);`);
const BUILDING = /building the template/;

/** Code that says where it is, and then waits for the file "go". */
const pause = (name) => `
  const fs = require('node:fs');
  fs.writeFileSync(${name}, String(process.pid));
  while (!fs.existsSync('go')) await new Promise((done) => setTimeout(done, 20));`;

onEachDatabase((target) => {
  it('builds once, and again when a migration changes; then the old template and its copies go', async () => {
    const project = await openProject(target, sees('1 seed'));
    const first = await project.test();
    expectPassed(first);
    expect(first.output).toContain('building the template from 1 migration and 1 seeder');
    const made = await project.databases();
    expect(made).toEqual([expect.stringMatching(`^${project.name}_tidy_[0-9a-f]{10}$`), `${made[0]}_1`]);

    const second = await project.test();
    expectPassed(second);
    expect(second.output).not.toMatch(BUILDING);
    expect(await project.databases()).toEqual(made);

    project.write({ 'migrations/2-more.js': addsNote('migrated'), ...sees('1 seed,2 migrated') });
    expectPassed(await project.test());
    const remade = await project.databases();
    expect(remade).toHaveLength(2);
    expect(remade).not.toContain(made[0]);
  });

  it('keeps a template for each branch', async () => {
    const project = await openProject(target);
    const git = (...parameters) => execFileSync('git', parameters, { cwd: project.folder, stdio: 'pipe' });
    const prepareOn = async (branch, extra) => {
      git('symbolic-ref', 'HEAD', `refs/heads/${branch}`);
      project.write({ 'migrations/2-more.js': extra });
      return (await project.command(['prepare'])).output;
    };
    git('init');
    expect(await prepareOn('main', null)).toMatch(BUILDING);
    expect(await prepareOn('feature', addsNote('feature'))).toMatch(BUILDING);
    expect(await prepareOn('main', null)).toContain('is up to date');
    expect(await project.databases()).toHaveLength(2);
    // The first template is left to a branch that then moves on as well.
    expect(await prepareOn('fix', null)).toContain('is up to date');
    expect(await prepareOn('main', addsNote('feature'))).toContain('is up to date');
    expect(await project.databases()).toHaveLength(2);
    await prepareOn('fix', addsNote('feature'));
    expect(await project.databases()).toHaveLength(1);
  });

  it("shows a failing migration's own error, and keeps nothing", async () => {
    const project = await openProject(target, {
      ...sees('1 seed'),
      'migrations/2-broken.js': migration(
        `await queryInterface.sequelize.query('SELECT * FROM no_such_table');`,
      ),
    });
    const { code, output } = await project.run('jest');
    expect(code).toBe(1);
    expect(output).toMatch(/db:migrate failed[^]*2-broken[^]*no_such_table/);
    expect(await project.databases()).toEqual([]);
    project.write({ 'migrations/2-broken.js': null });
    expectPassed(await project.test());
  });

  it('never uses a template whose build was killed', async () => {
    const project = await openProject(target, {
      ...sees('1 seed'),
      'migrations/2-slow.js': migration(pause("'migrating'")),
    });
    const killed = project.command(['prepare']);
    // The file is empty for a moment, and to kill process 0 is to kill this whole run.
    const migratingProcess = () => Number(project.read('migrating'));
    await expect.poll(migratingProcess, { timeout: 40_000 }).toBeGreaterThan(0);
    killed.child.kill('SIGKILL');
    process.kill(migratingProcess(), 'SIGKILL');
    await killed;
    const [unfinished] = await project.databases();
    project.write({ go: '' });
    const result = await project.test();
    expectPassed(result);
    expect(result.output).toMatch(BUILDING);
    expect(await project.databases()).toEqual([`${unfinished}g`, `${unfinished}g_1`]);
  });

  it('gives two runs at once one build and a copy each, which --drop leaves until they end', async () => {
    const project = await openProject(target, {
      'test/a.test.js': oneTest(`
        await Note.create({ id: 2, text: process.env.RUN });
        ${pause('process.env.RUN')}
        assert.equal(await texts(), '1 seed,2 ' + process.env.RUN);`),
    });
    const runs = ['one', 'two'].map((RUN) => project.test(undefined, { RUN }));
    await Promise.all(['one', 'two'].map(project.reached));
    expect(await project.command(['prepare', '--drop'])).toMatchObject({
      code: 1,
      output: expect.stringContaining('A test run is using'),
    });
    expect(await project.databases()).toHaveLength(3);
    project.write({ go: '' });
    const results = await Promise.all(runs);
    for (const result of results) expectPassed(result);
    expect(results.filter(({ output }) => BUILDING.test(output))).toHaveLength(1);
    expect(await project.command(['prepare', '--drop'])).toMatchObject({ code: 0 });
    expect(await project.databases()).toEqual([]);
  });

  it('makes a copy anew after a run was killed in mid-test, or after someone else wrote to it', async () => {
    const project = await openProject(target, {
      ...sees('1 seed'),
      'test/killed.js': oneTest(`
        await Note.destroy({ where: {} });
        await sequelize.query('CREATE TABLE extra (id int)');
        process.kill(process.pid, 'SIGKILL');`),
    });
    expect((await project.test('test/killed.js')).code).toBe(null);
    const [, copy] = await project.databases();
    expect(await project.sql(copy, 'SELECT * FROM notes')).toEqual([]);
    expectPassed(await project.test());
    expect(await project.databases()).toHaveLength(2);

    await project.sql(copy, "INSERT INTO notes (text) VALUES ('late')");
    expectPassed(await project.test(), [
      expect.stringContaining('after test/a.test.js had ended: "notes" has 2 rows instead of 1'),
    ]);
  });

  it('drops no database that lacks its mark, whatever the name', async () => {
    const project = await openProject(target, sees('1 seed'));
    await project.command(['prepare']);
    const [template] = await project.databases();
    await project.command(['prepare', '--drop']);
    const foreign = [template, `${template}g_1`, `${template}h_1`];
    for (const name of foreign) {
      await project.create(name);
      await project.sql(name, 'CREATE TABLE mine (id int)', 'INSERT INTO mine VALUES (7)');
    }
    expectPassed(await project.test());
    expect(await project.command(['prepare', '--drop'])).toMatchObject({ code: 0 });
    expect(await project.databases()).toEqual(foreign);
    for (const name of foreign) expect(await project.sql(name, 'SELECT * FROM mine')).toEqual([{ id: 7 }]);
  });

  it('copies the database as it stands if there are no migrations, follows its changes, and never writes to it', async () => {
    const project = await openProject(target, {
      migrations: null,
      seeders: null,
      'test/a.test.js': oneTest(
        `assert.equal(await texts(), process.env.TEXTS); await Note.destroy({ where: {} });`,
      ),
    });
    expect((await project.test()).output).toMatch(/does not exist, and there are no migrations/);
    await project.create(project.name);
    await project.sql(
      project.name,
      'CREATE TABLE notes (id int PRIMARY KEY, text varchar(20))',
      "INSERT INTO notes VALUES (5, 'mine')",
    );
    expectPassed(await project.test(undefined, { TEXTS: '5 mine' }));
    await project.sql(project.name, "UPDATE notes SET text = 'edited'");
    expectPassed(await project.test(undefined, { TEXTS: '5 edited' }));
    await project.command(['prepare', '--drop']);
    expect(await project.databases()).toEqual([project.name]);
    expect(await project.sql(project.name, 'SELECT * FROM notes')).toEqual([{ id: 5, text: 'edited' }]);
  });

  it('runs seeders on a copy of the database if there are no migrations', async () => {
    const project = await openProject(target, {
      migrations: null,
      'test/a.test.js': oneTest(`assert.equal(await texts(), '1 seed,5 mine');`),
    });
    await project.create(project.name);
    await project.sql(
      project.name,
      'CREATE TABLE notes (id int PRIMARY KEY, text varchar(20))',
      "INSERT INTO notes VALUES (5, 'mine')",
    );
    expectPassed(await project.test());
    expect(await project.sql(project.name, 'SELECT id FROM notes')).toEqual([{ id: 5 }]);
  });

  it.skipIf(target.family === 'sqlite')('does not let prepare drop the configured database', async () => {
    const cli = 'node node_modules/sequelize-cli/lib/sequelize';
    const project = await openProject(
      target,
      configFile(`{ prepare: '${cli} db:drop && ${cli} db:create && ${cli} db:migrate' }`),
    );
    await project.create(project.name);
    await project.sql(project.name, 'CREATE TABLE mine (id int)', 'INSERT INTO mine VALUES (1)');
    expect(await project.command(['prepare'])).toMatchObject({
      code: 1,
      output: expect.stringContaining('neither db:drop nor db:create'),
    });
    expect(await project.sql(project.name, 'SELECT id FROM mine')).toEqual([{ id: 1 }]);
  });

  it('runs a prepare function or command, and points the app at the template meanwhile', async () => {
    const project = await openProject(target, {
      ...sees('1 function'),
      migrations: null,
      'setup.js': `const { Note, sequelize } = require('./models');
        sequelize.sync().then(() => Note.create({ text: /_tidy_/.test(process.env.DATABASE_URL) ? 'command' : '' })).then(() => sequelize.close());`,
      'sequelize-tidy.config.ts': `
        import { sequelize } from './models/index.js';
        export default {
          inputs: ['models/**'],
          async prepare(db: { query(sql: string): Promise<unknown> }) {
            await sequelize.sync();
            await db.query("INSERT INTO notes (text) VALUES ('function')");
          },
        };`,
    });
    expectPassed(await project.test());
    project.write({
      ...sees('1 command'),
      'sequelize-tidy.config.ts': null,
      ...configFile(`{ database: '${project.url}', prepare: 'node setup.js', inputs: 'setup.js' }`),
    });
    expectPassed(await project.test());
    expect(await project.databases()).not.toContain(project.name);
  });
}, onePerFamily);

onEachDatabase(
  (target) => {
    it('tells a role that may not create databases what to run, and that works', async () => {
      const project = await openProject({ ...target, owner: false }, sees('1 seed'));
      const [server, user] = [admin(target.family), project.name];
      await server.query(
        isPostgres(target)
          ? `CREATE ROLE ${user} LOGIN PASSWORD 'secret'`
          : `CREATE USER ${user}@'127.0.0.1' IDENTIFIED BY 'secret'`,
      );
      try {
        project.write({
          'config/config.json': JSON.stringify({
            test: { ...project.database, username: user, password: 'secret' },
          }),
        });
        const { code, output } = await project.command(['prepare']);
        expect(code).toBe(1);
        await server.query(/(ALTER ROLE|GRANT ALL) .*;/.exec(output)[0]);
        expectPassed(await project.test());
      } finally {
        await project.command(['prepare', '--drop']);
        await server.query(isPostgres(target) ? `DROP ROLE ${user}` : `DROP USER ${user}@'127.0.0.1'`);
      }
    });
  },
  (target) => onePerFamily(target) && !isSqlite(target),
);

onEachDatabase(
  (target) => {
    it('warns of a table whose rows the check between files cannot see, unless it is ignored', async () => {
      const project = await openProject(target, {
        ...sees('1 seed'),
        'migrations/2-secrets.js': migration(`await queryInterface.sequelize.query(
          'CREATE TABLE secrets (id int); ALTER TABLE secrets ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY');`),
      });
      expect((await project.test()).output).toMatch(/MISSING_PRIVILEGE.*"secrets".*is not noticed/);
      project.write(configFile(`{ options: { ignore: ['secrets'] } }`));
      const result = await project.test();
      expectPassed(result);
      expect(result.output).not.toContain('MISSING_PRIVILEGE');
    });
  },
  (target) => target.owner,
);

onEachDatabase((target) => {
  it('copies foreign keys, views, triggers and routines, which then work on the copy alone', async () => {
    const project = await openProject(target, {
      migrations: null,
      seeders: null,
      'test/a.test.js': oneTest(`
        const value = async (sql) => String(Object.values(await sequelize.query(sql, { plain: true, type: 'SELECT' }))[0]);
        assert.equal(await texts(), '0 zero');
        assert.equal((await Note.create({ text: 'new' })).id, 50);
        assert.equal(await value('SELECT group_concat(entry ORDER BY id) FROM audit'), 'first,second');
        assert.equal(await value('SELECT * FROM a_view'), '2');
        assert.equal(await value('SELECT shout FROM notes WHERE id = 0'), 'ZERO');
        await sequelize.query('CALL clear_audit()');
        assert.equal(await value('SELECT count(*) FROM audit'), '0');
        await assert.rejects(sequelize.query("INSERT INTO audit (note) VALUES (99)"), /foreign key/);
        ${isMariadb(target) ? "assert.equal(await value('SELECT nextval(numbers)'), '7');" : ''}`),
    });
    const { name } = project;
    await project.create(name);
    await project.sql(
      name,
      'CREATE TABLE notes (id int AUTO_INCREMENT PRIMARY KEY, text varchar(20), shout varchar(20) AS (upper(text)) VIRTUAL) AUTO_INCREMENT = 50',
      'CREATE TABLE audit (id int AUTO_INCREMENT PRIMARY KEY, entry text, note int, FOREIGN KEY (note) REFERENCES notes (id))',
      "INSERT INTO notes (id, text) VALUES (1, 'zero')",
      'UPDATE notes SET id = 0',
      'CREATE FUNCTION twice(n int) RETURNS int DETERMINISTIC RETURN n * 2',
      'CREATE VIEW z_view AS SELECT count(*) AS n FROM notes',
      'CREATE VIEW a_view AS SELECT twice(n) DIV 2 FROM z_view',
      `CREATE TRIGGER z_first AFTER INSERT ON notes FOR EACH ROW INSERT INTO ${name}.audit (entry) VALUES ('first')`,
      "CREATE TRIGGER a_second AFTER INSERT ON notes FOR EACH ROW INSERT INTO audit (entry) VALUES ('second')",
      `CREATE PROCEDURE clear_audit() BEGIN DELETE FROM \`${name}\`.audit; END`,
      ...(isMariadb(target) ? ['CREATE SEQUENCE numbers START WITH 7'] : []),
    );
    expectPassed(await project.test());
    expectPassed(await project.test());
    expect(await project.sql(name, 'SELECT * FROM audit')).toEqual([]);
  });
}, isMysql);

onEachDatabase(
  (target) => {
    it("gives each copy the database's settings", async () => {
      const project = await openProject(target, {
        'migrations/2-settings.js': migration(`
          const { sequelize } = queryInterface;
          await sequelize.query('ALTER DATABASE ' + sequelize.config.database + ' SET search_path TO public, "Odd, name"');
          await sequelize.query('ALTER DATABASE ' + sequelize.config.database + " SET application_name TO 'it''s, a=b'");`),
        'test/a.test.js': oneTest(`
          const settings = await sequelize.query("SELECT current_setting('search_path') AS path, current_setting('application_name') AS motto", { plain: true });
          assert.deepEqual(settings, { path: 'public, "Odd, name"', motto: "it's, a=b" });`),
      });
      expectPassed(await project.test());
    });
  },
  (target) => isPostgres(target) && onePerFamily(target),
);
