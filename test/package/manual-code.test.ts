import { basename, join } from 'node:path';
import { faker } from '@faker-js/faker';
import { expect, it, onTestFinished } from 'vitest';
import * as tidy from '../../src';
import { defineBlog } from '../support/blog';
import {
  admin,
  collectWarnings,
  folderWith,
  onEachDatabase,
  onePerFamily,
  openDatabase,
} from '../support/databases';
import { root } from '../support/run-node';
import { blocksFor, filesOf } from './manual-blocks';
import { runAsTestFile } from './manual-runner';

/** The models and the seed rows that the manual takes for granted. */
async function openBlog(target) {
  const database = await openDatabase(target);
  const models = defineBlog(database.db);
  await database.db.sync();
  await models.Post.create(
    { title: 'Welcome', author: { email: 'admin@example.test' }, tags: [{ label: 'general' }] },
    { include: ['author', 'tags'] },
  );
  return { ...database, models, unchanged: await database.remember() };
}

/** Runs code in a folder that holds these files. Code that has tests or hooks must leave the database as it was. */
async function run(target, code, files) {
  const { db, models, stopLater, unchanged } = await openBlog(target);
  const trackers = ['trackCreated', 'trackChanges', 'trackInTransaction'].map((name) => [
    name,
    (...parameters) => stopLater(tidy[name](...parameters)),
  ]);
  const warnings = collectWarnings();
  process.chdir(folderWith(files));
  onTestFinished(() => process.chdir(root));

  const hasTests = await runAsTestFile(code, {
    modules: { 'sequelize-tidy': { ...tidy, ...Object.fromEntries(trackers) }, '@faker-js/faker': { faker } },
    names: { db, ...models, expect },
    defaultTest: () => models.User.create({ email: 'ann@example.test' }),
  });
  if (hasTests) await unchanged();
  expect(warnings).toEqual([]);
}

const familyOf = ({ page }) => /-(postgres|mysql)\.md$/.exec(page)?.[1] ?? 'sqlite';
const [blogFile] = blocksFor('fixture', 'docs/fixtures.md');

onEachDatabase((target) => {
  it("the README's examples work together", () =>
    run(
      target,
      blocksFor('script', 'README.md')
        .map(({ code }) => code)
        .join('\n'),
      filesOf(blocksFor('fixture', 'README.md')),
    ));

  const scripts = blocksFor('script').filter(
    (block) => block.page !== 'README.md' && familyOf(block) === target.family,
  );
  it.each(scripts)('$name runs', ({ code, previous }) => {
    const input = blocksFor('input').filter(({ name }) => name === previous?.name);
    return run(target, code, filesOf(input.length > 0 ? input : [blogFile]));
  });

  it("the manual's fixture files load", async () => {
    const { db, stopLater, unchanged } = await openBlog(target);
    const clean = stopLater(tidy.trackCreated(db));
    for (const { name, file = 'blog.yml', code } of blocksFor('fixture')) {
      const path = join(folderWith({ [basename(file)]: code }), basename(file));
      await expect(tidy.loadFixtures(db, path), name).resolves.not.toMatchObject({ count: 0 });
      await clean();
    }
    await unchanged();
  });
}, onePerFamily);

onEachDatabase(
  (target) => {
    it("trackChanges works with the manual's rights, and past its append-only trigger", async () => {
      const { name, sql, connect, remember, stopLater } = await openDatabase(target);
      const account = `${name}@'127.0.0.1'`;
      await sql('CREATE TABLE ledger (id $ID)', `CREATE USER ${account} IDENTIFIED BY 'secret'`);
      onTestFinished(() => admin('mysql').query(`DROP USER ${account}`));
      for (const { code } of blocksFor('mysql'))
        await sql(code.replace('app_test.* TO app', `${name}.* TO ${account}`));
      const unchanged = await remember();

      const app = connect();
      app.beforeConnect((config) => void Object.assign(config, { username: name, password: 'secret' }));
      const clean = stopLater(tidy.trackChanges(app));
      await app.query('INSERT INTO ledger VALUES (1)');
      await expect(app.query('DELETE FROM ledger')).rejects.toThrow();
      await clean.stop();
      await unchanged();
    });
  },
  ({ name }) => name === 'mysql',
);
