import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DataTypes } from 'sequelize';
import sequelizeFixtures from 'sequelize-fixtures';
import { defineFactory, dumpFixtures, loadFixtures, resetDatabase } from 'sequelize-tidy';
import { race, report, withDatabases, withFolder } from './measure';
import { inNewProcess } from './new-process';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

async function createUsers(db) {
  const required = (type, more) => ({ type, allowNull: false, ...more });
  const User = db.define('User', {
    email: required(DataTypes.STRING, { unique: true, validate: { isEmail: true } }),
    name: required(DataTypes.STRING),
    age: DataTypes.INTEGER,
    active: DataTypes.BOOLEAN,
  });
  const Post = db.define('Post', { title: required(DataTypes.STRING) });
  User.belongsTo(User, { as: 'mentor' });
  Post.belongsTo(User, { as: 'author', foreignKey: { allowNull: false } });
  await db.sync();
  /** Checks that the contender wrote its rows, and empties the tables for the next. */
  const expecting = (count) => async () => {
    if ((await User.count()) !== count) throw new Error('A contender did not write its rows.');
    await resetDatabase(db);
  };
  return { User, Post, expecting };
}

export const loading = (servers) =>
  withDatabases(servers, 'PostgreSQL', (open) =>
    withFolder(async (folder) => {
      const db = await open();
      const { expecting } = await createUsers(db);
      const text = times(
        2000,
        (n) =>
          `- model: User\n  data:\n    email: u${n}@example.test\n    name: User ${n}\n    age: ${n % 90}\n    active: true\n`,
      ).join('');
      let files = 0;
      const newFile = () => {
        const file = join(folder, `${files++}.yml`);
        writeFileSync(file, text);
        return file;
      };
      const [same, after] = [newFile(), expecting(2000)];
      const result = await race(
        {
          first: { before: newFile, run: (file) => loadFixtures(db, file), after },
          repeated: { run: () => loadFixtures(db, same), after },
          theirs: {
            run: () =>
              db.transaction((transaction) =>
                sequelizeFixtures.loadFile(same, db.models, { transaction, log: () => {} }),
              ),
            after,
          },
        },
        11,
      );
      report.heading('Loading 2,000 rows from one YAML file: PostgreSQL');
      report.faster(['a file not seen before', result.first], ['sequelize-fixtures', result.theirs], 4);
      report.faster(['the same file again', result.repeated], ['sequelize-fixtures', result.theirs], 12);
    }),
  );

export const loadScaling = (servers) =>
  withDatabases(servers, 'PostgreSQL', async (open) => {
    const db = await open();
    const { expecting } = await createUsers(db);
    const shapes = {
      'a list': (n) => `  - { email: u${n}@example.test, name: U }\n`,
      'labelled rows': (n) => `  u${n}: { email: u${n}@example.test, name: U }\n`,
      'a chain of self-references': (n) =>
        `  u${n}: { email: u${n}@example.test, name: U${n ? `, mentor: u${n - 1}` : ''} }\n`,
    };
    report.heading('Loading ten times the rows: PostgreSQL');
    for (const [shape, row] of Object.entries(shapes)) {
      const retained = {};
      const contender = (count) => {
        const text = `User:\n${times(count, row).join('')}`;
        const held = {};
        const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);
        return {
          before: () => void (held.start = heap()),
          run: async () => void (held.fixtures = await loadFixtures(db, { text })),
          async after() {
            retained[count] = (heap() - held.start) / 2 ** 20;
            delete held.fixtures;
            await expecting(count)();
          },
        };
      };
      const result = await race({ small: contender(2000), large: contender(20_000) }, 3);
      report.within([`${shape}, 20,000`, result.large], ['2,000', result.small], 12);
      report.within(
        ['the heap that its result holds', retained[20_000]],
        ['2,000', retained[2000]],
        12,
        'MB',
      );
    }
  });

export const factories = (servers, kind) =>
  withDatabases(servers, kind, async (open) => {
    const { User, Post, expecting } = await createUsers(await open());
    const after = expecting(1000);
    const users = () => times(1000, (n) => ({ email: `u${n}@example.test`, name: `User ${n}` }));
    const result = await race(
      {
        users: { run: () => defineFactory(User).createList(1000), after },
        bareUsers: { run: () => User.bulkCreate(users()), after },
        posts: { run: () => defineFactory(Post).createList(1000), after },
        barePosts: {
          run: async () =>
            Post.bulkCreate(
              (await User.bulkCreate(users())).map(({ id }) => ({ title: `Post ${id}`, authorId: id })),
            ),
          after,
        },
      },
      21,
    );
    report.heading(`\`createList(1000)\`: ${kind}`);
    report.within(['one table', result.users], ['`bulkCreate`', result.bareUsers], 2);
    report.within(['with a parent each', result.posts], ['`bulkCreate`', result.barePosts], 2);
  });

export const dumping = (servers, kind) =>
  withDatabases(servers, kind, (open) =>
    withFolder(async (folder) => {
      const db = await open();
      const { User, Post } = await createUsers(db);
      await defineFactory(Post).createList(25_000);
      const timed = async (work) => (await race({ once: { run: work } }, 1, 0)).once / 1000;
      report.heading(`Dump, reset and load: ${kind}`);
      report.under('dumping 50,000 rows', await timed(() => dumpFixtures(db, folder)), 's');
      report.under('resetting', await timed(() => resetDatabase(db)), 's');
      report.under('loading them', await timed(() => loadFixtures(db, folder)), 's');
      if ((await User.count()) + (await Post.count()) !== 50_000) throw new Error('The load lost rows.');

      const names = ['Posts', 'Users', 'authorId', 'createdAt', 'updatedAt'].map((name) =>
        db.getQueryInterface().quoteIdentifier(name),
      );
      for (let copy = 1; copy < 40; copy++)
        await db.query(
          `INSERT INTO ${names[0]} (title, ${names.slice(2)}) SELECT name, id, ${names.slice(3)} FROM ${names[1]}`,
        );
      const path = JSON.stringify(folder);
      const dumped = await inNewProcess(db.url, `tidy.dumpFixtures(db, ${path}, { overwrite: true })`);
      if (dumped.value.find(({ table }) => table === 'Posts').rows !== 1e6)
        throw new Error('The dump lost rows.');
      report.under('peak memory of a process that dumps a million rows', dumped.peak, 'MB', 300);
      await resetDatabase(db);
      const loaded = await inNewProcess(db.url, `tidy.loadFixtures(db, ${path}).then(({ count }) => count)`);
      if ((await Post.count()) !== 1e6) throw new Error('The load lost rows.');
      report.under('loading those', loaded.time / 1000, 's');
      report.under('its peak memory', loaded.peak, 'MB', 500);
    }),
  );
