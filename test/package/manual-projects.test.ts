import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { onEachDatabase } from '../support/databases';
import { addsSecond, expectPassed, openProject, testFile, twice } from '../support/projects';
import { blocksFor, commandsOf, filesOf } from './manual-blocks';

const projectFile = (page, name) => filesOf(blocksFor('project', page).filter(({ file }) => file === name));

const PROGRAMS = {
  'npx sequelize-tidy': ['node_modules/sequelize-tidy/dist/cli/main.js'],
  'npx mocha': ['node_modules/mocha/bin/mocha.js'],
  node: [],
};

/** Node's arguments for a line of the shell. The only test file stands in for the glob. */
function parametersOf(command) {
  const program = Object.keys(PROGRAMS).find((name) => command.startsWith(`${name} `));
  const words = command.slice(program.length).match(/"[^"]*"|\S+/g);
  return [...PROGRAMS[program], ...words.map((word) => word.replaceAll('"', '').replace('*', 'a'))];
}

const BLOG = {
  'models/index.js': `
    const { Sequelize, STRING } = require('sequelize');
    const sequelize = new Sequelize({ ...require('../config/config.json').test, logging: false });
    const define = (name, tableName, attributes) => sequelize.define(name, attributes, { tableName, timestamps: false });
    const User = define('User', 'users', { email: STRING });
    const Post = define('Post', 'posts', { title: STRING });
    Post.belongsTo(User, { as: 'author' });
    module.exports = { sequelize, User, Post, Tag: define('Tag', 'tags', { label: STRING }) };`,
  'test/fixtures/blog.yml': 'Post: [{ title: Hello, author: { email: ann@example.test } }]',
  'test/factories.js': `require('sequelize-tidy').defineFactory(require('../models').User, undefined, { default: true });`,
};

onEachDatabase(
  (target) => {
    it("the manual's commands succeed", async () => {
      const project = await openProject(target, BLOG);
      const [live, seeded] = [project.database.storage, 'seeded'].map((name) => join(project.folder, name));
      expectPassed(await project.command(['load', 'blog', '--models=models', '--reset-db', '--yes']));
      cpSync(live, seeded);
      for (const block of blocksFor('command')) {
        cpSync(seeded, live);
        for (const command of commandsOf(block)) expectPassed(await project.node(parametersOf(command)));
      }
    });

    it('Vitest, Mocha and node:test undo each test when set up as the manual says', async () => {
      const project = await openProject(target, {
        ...projectFile('docs/workers.md', 'vitest.config.mjs'),
        'test/a.test.js': testFile(twice(addsSecond)),
      });
      for (const command of blocksFor('runner').flatMap(commandsOf))
        expectPassed(await project.node(parametersOf(command)));
      expectPassed(await project.run('vitest', ['--globals']));
    });

    it("Jest runs the README's configuration, the move from sync() and the debugging example", async () => {
      const firstProject = filesOf(blocksFor('first project'));
      const project = await openProject(target, {
        migrations: null,
        seeders: null,
        'config/config.json': firstProject['config/config.json'],
        'models/index.js': firstProject['models/index.js'],
        ...projectFile('README.md', 'jest.config.js'),
        ...projectFile('docs/recipes.md', 'sequelize-tidy.config.js'),
        ...projectFile('docs/workers.md', 'test/debug.test.js'),
      });
      const result = await project.node(['node_modules/jest/bin/jest.js']);
      expectPassed(result);
      expect(result.output).toMatch(/table: 'Products',\s+key: \{ id: 1 \}/);
      expect(result.output).toContain('shop_test_tidy_');
    });
  },
  ({ name }) => name === 'sqlite file',
);

onEachDatabase(
  (target) => {
    it("the manual's two configurations for PostgreSQL each build a template", async () => {
      const project = await openProject(target);
      const [{ code: cliConfig }] = blocksFor('project', 'docs/getting-started.md');
      const { test } = JSON.parse(cliConfig);
      expect(project.database).toMatchObject({ dialect: test.dialect });
      project.write({ 'config/config.json': JSON.stringify({ test: { ...test, ...project.database } }) });
      expectPassed(await project.command(['prepare']));

      const [[file, config]] = Object.entries(projectFile('docs/workers.md', 'sequelize-tidy.config.ts'));
      project.write({
        [file]: config.replace('postgres://localhost/shop_test', project.url),
        'package.json': JSON.stringify({ scripts: { migrate: 'node db/migrations/1.js' } }),
        'db/migrations/1.js': `require('node:fs').writeFileSync('migrated', process.env.DATABASE_URL);`,
      });
      expectPassed(await project.command(['prepare']));
      expect(project.read('migrated')).toContain(`${project.name}_tidy_`);
    });
  },
  ({ name }) => name === 'postgres',
);
