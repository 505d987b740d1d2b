import { expect, it } from 'vitest';
import { onEachDatabase, onePerFamily } from '../support/databases';
import { configFile, expectPassed, oneTest, openProject } from '../support/projects';

onEachDatabase((target) => {
  const renamed = (database, name) => ({ ...database, database: name, storage: `${name}.sqlite` });

  it('prepares and drops for the environment that --env names, and for no other', async () => {
    const project = await openProject(target);
    const test = renamed(project.database, `${project.name}_other`);
    project.write({ 'config/config.json': JSON.stringify({ test, ci: project.database }) });
    expectPassed(await project.command(['prepare', '--env', 'ci']));
    const made = await project.databases();
    expect(made).toEqual([expect.stringMatching(`^${project.name}_tidy_`)]);
    expectPassed(await project.command(['prepare', '--drop']));
    expect(await project.databases()).toEqual(made);
    expectPassed(await project.command(['prepare', '--drop', '--env', 'ci']));
    expect(await project.databases()).toEqual([]);
  });

  it('takes the database from use_env_variable, and points that variable at the copy', async () => {
    const project = await openProject(target, {
      'config/config.json': '{ "test": { "use_env_variable": "TEST_URL" } }',
      'test/a.test.js': `require('node:test')('works', async () => {
        const db = new (require('sequelize'))(process.env.TEST_URL, { logging: false });
        require('node:assert').match(process.env.TEST_URL, /_tidy_/);
        await db.query('DELETE FROM notes').finally(() => db.close());
      });`,
    });
    expectPassed(await project.test(undefined, { TEST_URL: project.url }));
  });

  it('refuses a database that is not for tests, and a prepare that throws', async () => {
    const project = await openProject(target, { 'test/a.test.js': oneTest('') });
    for (const [settings, message] of [
      [JSON.stringify({ database: renamed(project.database, 'shop') }), /"shop", and no word/],
      [`{ prepare: (db) => db.query('SELECT * FROM missing') }`, /there is no template[^]*missing/],
    ]) {
      project.write(configFile(settings));
      expect(await project.test()).toMatchObject({ code: 1, output: expect.stringMatching(message) });
    }
    expect(await project.databases()).toEqual([]);
  });
}, onePerFamily);
