import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { root, runNode } from '../support/run-node';

const VALUES = [
  'TidyError',
  'checkFactories',
  'defineFactory',
  'dumpFixtures',
  'loadFixtures',
  'recoverChanges',
  'resetDatabase',
  'saveAll',
  'snapshotDatabase',
  'trackChanges',
  'trackCreated',
  'trackInTransaction',
  'withRollback',
];
const TYPES = [
  ...[
    'ChangesCleaner',
    'Cleaner',
    'CleanerOptions',
    'CreatedCleaner',
    'PendingChange',
    'PendingRow',
    'RecoverOptions',
    'Recovery',
    'TrackChangesOptions',
    'TrackCreatedOptions',
    'TrackInTransactionOptions',
  ],
  ...['DatabaseSnapshot', 'RowChange', 'SnapshotOptions', 'TidyConfig'],
  ...[
    'DumpOptions',
    'DumpedTable',
    'FixtureFormat',
    'FixtureRow',
    'FixtureSource',
    'Fixtures',
    'LoadOptions',
    'ResetOptions',
    'TableCount',
    'TemplateOptions',
  ],
  ...[
    'BuildOptions',
    'CreatedContext',
    'CsvOptions',
    'CreateOptions',
    'DefinitionContext',
    'FactoryCheck',
    'Factory',
    'FactoryContext',
    'FactoryOptions',
    'Overrides',
    'SaveOptions',
    'TidyErrorCode',
  ],
];

it('keeps the name of each function and class in the bundle', async () => {
  const program = `console.log(Object.values(require('sequelize-tidy')).map(({ name }) => name).sort().join())`;
  expect((await runNode(['-e', program])).stdout).toBe(`${VALUES.join()}\n`);
});

it('loads only the tracker and the database that are used', async () => {
  const program = `
    const db = new (require('sequelize').Sequelize)({ dialect: 'sqlite' });
    require('sequelize-tidy').trackCreated(db);
    const isOurs = (file) => file.startsWith(require('node:path').dirname(require.resolve('sequelize-tidy')));
    console.log(Object.keys(require.cache).filter(isOurs).map((file) => /[\\w.]+$/.exec(file)).sort().join());`;
  expect((await runNode(['-e', program])).stdout).toBe('index.created.js,index.js,index.sqlite.js\n');
});

it('loads its parts while a test has stubbed the file system, and leaves the stub', async () => {
  const program = `
    const db = new (require('sequelize').Sequelize)({ dialect: 'sqlite' });
    const { trackCreated } = require('sequelize-tidy');
    require('sequelize/package.json');
    const fs = require('node:fs');
    fs.readFileSync = () => 'stubbed';
    trackCreated(db).pending().then((rows) => console.log(rows, fs.readFileSync(__filename)));`;
  expect((await runNode(['-e', program])).stdout).toBe('[] stubbed\n');
});

it.each(['trackCreated', 'trackChanges', 'trackInTransaction'])(
  '%s loads all that it needs before a test can mock the file system',
  async (tracker) => {
    const program = `
      const db = new (require('sequelize').Sequelize)({ dialect: 'sqlite', logging: false });
      const parts = () => Object.keys(require.cache).filter((file) => /dist.index\\./.test(file));
      db.query('CREATE TABLE jars (id int PRIMARY KEY)').then(async () => {
        const clean = require('sequelize-tidy').${tracker}(db, { verify: 'each' });
        const atStart = parts();
        await db.query('INSERT INTO jars VALUES (1)');
        await clean.stop();
        console.log(atStart.length > 1, parts().slice(atStart.length));
      });`;
    expect((await runNode(['-e', program])).stdout).toBe('true []\n');
  },
);

it('exports the public API and nothing else, as one copy for import and require', async () => {
  const program = `
    const required = require('sequelize-tidy');
    import('sequelize-tidy').then((imported) => console.log(Object.keys(required).filter((name) => imported[name] === required[name]).sort().join()));
    try { require('sequelize-tidy/dist/errors'); } catch (error) { console.log(error.code); }`;
  expect((await runNode(['-e', program])).stdout).toBe(`ERR_PACKAGE_PATH_NOT_EXPORTED\n${VALUES.join()}\n`);
  const declared = readFileSync(join(root, 'dist', 'index.d.ts'), 'utf8')
    .match(/(?<=\{)[^}]+/g)
    .join()
    .match(/\w+/g);
  expect(declared.filter((name) => name !== 'type').sort()).toEqual([...VALUES, ...TYPES].sort());
});
