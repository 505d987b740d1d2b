import { DataTypes, literal, QueryTypes } from 'sequelize';
import { expect, it } from 'vitest';
import { openBlog } from '../support/blog';
import { collectWarnings, isMysql, isOldSqlite, isPostgres, isSqlite } from '../support/databases';
import { createHensAndEggs } from '../support/hens-and-eggs';

/** The ways in which an app creates rows. Every tracker that undoes real commits must pass them all. */
export function insertCases(target, track) {
  /** `prepare` runs before tracking starts. The database must differ after `act`, and not after the clean. */
  const undoes = (title, act, { prepare, only = () => true, options } = {}) =>
    it.runIf(only(target))(title, async () => {
      const warnings = collectWarnings();
      const blog = await openBlog(target, options);
      const context = { ...blog, ...(await prepare?.(blog)) };
      const before = await blog.snapshot();
      const clean = blog.stopLater(track(blog.db));
      await act({ ...context, clean });
      expect(await blog.snapshot()).not.toEqual(before);
      await clean();
      expect(await blog.snapshot()).toEqual(before);
      // Only these cases write to existing rows, if only the values that they have.
      const writesToExisting =
        /^(upsert|updateOnDuplicate|partitions and|REPLACE of an existing|an existing row that is pointed)/.test(
          title,
        );
      expect(
        warnings.filter((warning) => !(writesToExisting && warning.includes('had not created'))),
      ).toEqual([]);
    });
  const tables = (...statements) => ({ prepare: async ({ sql }) => void (await sql(...statements)) });
  const model = (attributes, modelOptions, standing) => ({
    async prepare({ db }) {
      const Thing = db.define('Thing', attributes, { timestamps: false, ...modelOptions });
      await Thing.sync();
      await Thing.bulkCreate(standing);
      return { Thing };
    },
  });

  undoes('create', async ({ User, Post }) => {
    const ann = await User.create({ email: 'ann@example.test' });
    await Post.create({ title: 'Hello', authorId: ann.id });
  });

  undoes('create with include', async ({ User, Post }) => {
    await User.create(
      {
        email: 'ann@example.test',
        profile: { city: 'Oslo' },
        posts: [{ title: 'A', tags: [{ label: 'a' }] }, { title: 'B' }],
      },
      { include: ['profile', { association: 'posts', include: ['tags'] }] },
    );
    await Post.create({ title: 'C', author: { email: 'bob@example.test' } }, { include: ['author'] });
  });

  undoes('bulkCreate, addTag and setTags', async ({ Tag, Post, old, oldPost, oldTag }) => {
    const tags = await Tag.bulkCreate([{ label: 'a' }, { label: 'b' }, { label: 'c' }]);
    const post = await Post.create({ title: 'Hello', authorId: old.id });
    await post.setTags([...tags, oldTag]);
    await post.setTags([tags[0]]);
    await oldPost.addTag(tags[1]);
  });

  undoes(
    'bulkCreate with only some ids given, among standing ids',
    ({ Tag }) =>
      Tag.bulkCreate([
        { label: 'a' },
        { id: 30, label: 'b' },
        { label: 'c' },
        { id: 20, label: 'd' },
        { id: 90, label: 'e' },
        { label: 'f' },
      ]),
    tables(`INSERT INTO tags (id, label) VALUES (19, 's19'), (21, 's21'), (29, 's29'), (31, 's31')`),
  );

  undoes('returning: false, and a list without the key', async ({ Tag }) => {
    await Tag.bulkCreate([{ label: 'a' }, { label: 'b' }], { returning: false });
    await Tag.create({ label: 'c' }, { returning: false });
    await Tag.create({ label: 'd' }, { returning: ['label'] });
  });

  undoes('ignoreDuplicates', async ({ Tag, oldTag }) => {
    await Tag.bulkCreate([{ label: 'standing' }, { label: 'a' }, { label: 'a' }], { ignoreDuplicates: true });
    await Tag.bulkCreate(
      [
        { id: oldTag.id, label: 'b' },
        { id: 70, label: 'c' },
        { id: 71, label: 'standing' },
      ],
      { ignoreDuplicates: true },
    );
    await Tag.bulkCreate([{ label: 'standing' }], { ignoreDuplicates: true });
  });

  undoes('updateOnDuplicate', async ({ Tag, PostTag, oldTag, oldPost }) => {
    await Tag.bulkCreate([{ label: 'a' }, { label: 'standing' }, { label: 'b' }], {
      updateOnDuplicate: ['label'],
    });
    const tag = await Tag.findOne({ where: { label: 'a' } });
    await PostTag.bulkCreate(
      [oldTag, tag].map(({ id }) => ({ postId: oldPost.id, tagId: id })),
      { updateOnDuplicate: ['rank'] },
    );
  });

  undoes('upsert', async ({ Tag, oldTag }) => {
    await Tag.upsert({ id: oldTag.id, label: 'standing' });
    await Tag.upsert({ label: 'standing' });
    await Tag.upsert({ label: 'a' });
    await Tag.upsert({ id: 70, label: 'b' });
    await Tag.upsert({ id: 70, label: 'c' });
  });

  undoes('an upsert that gives a created row another key', async ({ Tag }) => {
    await Tag.create({ id: 70, label: 'a' });
    await Tag.upsert({ id: 71, label: 'a' }, { conflictFields: ['label'] });
  });

  undoes('findOrCreate and findCreateFind', async ({ Tag }) => {
    expect((await Tag.findOrCreate({ where: { label: 'standing' } }))[1]).toBe(false);
    expect((await Tag.findOrCreate({ where: { label: "it's $new$" } }))[1]).toBe(true);
    await Tag.findCreateFind({ where: { label: 'b' } });
    await expect(Tag.findOrCreate({ where: { id: 99 }, defaults: { label: 'standing' } })).rejects.toThrow();
  });

  undoes(
    'hooks: false, and the QueryInterface with no model',
    async ({ db, Tag }) => {
      await Tag.create({ label: 'a' }, { hooks: false });
      await db.getQueryInterface().insert(null, 'notes', { body: 'one' });
      await db.getQueryInterface().bulkInsert('notes', [{ body: 'two' }, { body: "three'); --" }]);
    },
    tables('CREATE TABLE notes (id $ID, body text)', `INSERT INTO notes (body) VALUES ('standing')`),
  );

  undoes("an afterCreate of the app's that throws", async ({ Tag }) => {
    Tag.afterCreate(() => Promise.reject(new Error('mail is down')));
    await expect(Tag.create({ label: 'a' })).rejects.toThrow('mail is down');
  });

  undoes('savepoints', async ({ db, Tag }) => {
    await db.transaction(async (transaction) => {
      await Tag.create({ label: 'a' }, { transaction });
      const inner = await db.transaction({ transaction });
      await Tag.create({ label: 'b' }, { transaction: inner });
      await inner.rollback();
      await db.transaction({ transaction }, (kept) => Tag.create({ label: 'c' }, { transaction: kept }));
    });
  });

  it.each(['transaction', 'savepoint'])(
    'leaves a row that has taken the key of one in a rolled-back %s',
    async (kind) => {
      const { db, Tag, sql, stopLater } = await openBlog(target);
      const clean = stopLater(track(db));
      const outer = await db.transaction();
      const inner = kind === 'savepoint' ? await db.transaction({ transaction: outer }) : outer;
      await Tag.create({ id: 70, label: 'mine' }, { transaction: inner });
      await inner.rollback();
      if (inner !== outer) await outer.commit();
      expect(await clean.pending()).toEqual([]);
      if (target.memory) return;
      await sql(`INSERT INTO tags (id, label) VALUES (70, 'theirs')`);
      await clean();
      expect(await sql('SELECT label FROM tags WHERE id = 70')).toEqual([{ label: 'theirs' }]);
    },
  );

  it.runIf(!target.memory)('leaves a row that has taken the key of one that the test deleted', async () => {
    const { db, Tag, sql, stopLater } = await openBlog(target);
    const clean = stopLater(track(db));
    await (await Tag.create({ id: 70, label: 'mine' })).destroy();
    await sql(`INSERT INTO tags (id, label) VALUES (70, 'theirs')`);
    await clean();
    expect(await sql('SELECT label FROM tags WHERE id = 70')).toEqual([{ label: 'theirs' }]);
  });

  undoes('a delete that is rolled back', async ({ db, Tag }) => {
    const tag = await Tag.create({ label: 'a' });
    const transaction = await db.transaction();
    await tag.destroy({ transaction });
    await transaction.rollback();
  });

  undoes('an older row that points at a newer one', async ({ User, Post, old }) => {
    const post = await Post.create({ title: 'Hello', authorId: old.id });
    await post.setAuthor(await User.create({ email: 'ann@example.test' }));
  });

  undoes('rows in a cycle', async ({ User }) => {
    const ann = await User.create({ email: 'ann@example.test' });
    const bob = await User.create({ email: 'bob@example.test', mentorId: ann.id });
    const eve = await User.create({ email: 'eve@example.test' });
    await ann.setMentor(bob);
    await eve.setMentor(eve);
  });

  undoes(
    'tables that require each other',
    async ({ raw }) => {
      await raw('INSERT INTO hens VALUES (2, 1)');
      await raw('INSERT INTO eggs VALUES (2, 2)');
      await raw('UPDATE hens SET egg_id = 2 WHERE id = 2');
    },
    { prepare: ({ sql }) => createHensAndEggs(target, sql) },
  );

  undoes('a key that changes, and takes a join row with it', async ({ Tag, oldPost, raw }) => {
    const tag = await Tag.create({ label: 'a' });
    await oldPost.addTag(tag);
    await Tag.update({ id: 70 }, { where: { id: tag.id } });
    await raw(`UPDATE tags SET id = id + 5 WHERE label = 'a'`);
    await Tag.increment('id', { where: { id: 75 } });
  });

  undoes('a key change that is rolled back', async ({ db, Tag }) => {
    const tag = await Tag.create({ label: 'a' });
    const transaction = await db.transaction();
    await Tag.update({ id: 70 }, { where: { id: tag.id }, transaction });
    await transaction.rollback();
  });

  undoes(
    'paranoid models, default scopes, destroy hooks and getters',
    async ({ Thing }) => {
      await Thing.create({ visible: false });
      await Thing.create({ visible: true, deletedAt: new Date() });
    },
    model(
      {
        id: { type: DataTypes.INTEGER, primaryKey: true, autoIncrement: true, get: () => 1 },
        visible: DataTypes.BOOLEAN,
      },
      {
        timestamps: true,
        paranoid: true,
        defaultScope: { where: { visible: true } },
        hooks: { beforeDestroy: () => expect.unreachable(), beforeBulkDestroy: () => expect.unreachable() },
      },
      [{ visible: true }],
    ),
  );

  const key = (type, more) => ({ type, primaryKey: true, ...more });
  const keyed = (title, attributes, standing, created) =>
    undoes(
      title,
      async ({ Thing }) => {
        await Thing.create(created[0]);
        await Thing.bulkCreate(created.slice(1));
      },
      model(attributes, {}, standing),
    );
  const ids = (...values) => values.map((id) => ({ id }));

  keyed(
    'composite keys, as tuples',
    { a: key(DataTypes.INTEGER), b: key(DataTypes.STRING(9)) },
    [
      { a: 1, b: 'y' },
      { a: 2, b: 'x' },
    ],
    [
      { a: 1, b: 'x' },
      { a: 2, b: 'y' },
    ],
  );
  keyed(
    'a renamed key',
    { id: key(DataTypes.INTEGER, { field: 'thing no', autoIncrement: true }) },
    [{}],
    [{}, {}, {}],
  );
  keyed(
    'text keys',
    { id: key(DataTypes.STRING(40)) },
    ids('7', '1e3', 'x'),
    ids("x' OR '1'='1", '007', '1000', 'a\\b', '?', ':a', 'é😀', '', 'NULL'),
  );
  keyed(
    '64-bit keys',
    { id: key(DataTypes.BIGINT) },
    ids('9007199254740992', '9007199254740994'),
    ids('9007199254740993', '9007199254740995', '-9223372036854775807'),
  );
  keyed(
    'binary keys',
    { id: key(isMysql(target) ? 'VARBINARY(8)' : DataTypes.BLOB) },
    ids(Buffer.from([0])),
    ids(Buffer.from([0, 0]), Buffer.from([255, 39]), Buffer.from([])),
  );
  keyed(
    'date keys',
    { id: key(DataTypes.DATE(3)) },
    ids(new Date(1e12)),
    ids(new Date(1e12 + 1), new Date(1e12 + 2)),
  );
  keyed(
    'decimal keys that the database rounds',
    { id: key(DataTypes.DECIMAL(5, 2)) },
    ids('1.25'),
    ids('1.2345', '2.005'),
  );
  keyed('UUID keys', { id: key(DataTypes.UUID, { defaultValue: DataTypes.UUIDV4 }) }, [{}], [{}, {}, {}]);

  undoes(
    'a 64-bit counter',
    async ({ raw }) => {
      await raw(`INSERT INTO big (note) VALUES ('one')`);
      await raw(`INSERT INTO big (note) VALUES ('two'), ('three')`);
    },
    tables(
      `CREATE TABLE big (id ${{ postgres: 'bigint GENERATED BY DEFAULT AS IDENTITY (START 9007199254740993) PRIMARY KEY', sqlite: '$ID', mysql: 'bigint AUTO_INCREMENT PRIMARY KEY' }[target.family]}, note text)`,
      `INSERT INTO big VALUES (9007199254740992, 'standing')`,
    ),
  );

  const made = {
    postgres: 'timestamptz DEFAULT clock_timestamp()',
    sqlite: 'text DEFAULT (hex(randomblob(8)))',
    mysql: 'char(36) DEFAULT (uuid())',
  };
  undoes(
    'keys that the database makes',
    async ({ db, Tag }) => {
      await db.getQueryInterface().insert(null, 'made', { note: 'same' });
      await db.getQueryInterface().bulkInsert('made', [{ note: 'same' }]);
      await Tag.create({ id: literal('60 + 10'), label: 'a' });
    },
    tables(
      `CREATE TABLE made (id ${made[target.family]} PRIMARY KEY, note text)`,
      `INSERT INTO made (note) VALUES ('same')`,
    ),
  );

  const log = tables(
    'CREATE TABLE log (line text, level int, data $JSON)',
    `INSERT INTO log VALUES ('same', NULL, '{"a": 1}'), ('Other', 1, NULL)`,
  );
  undoes(
    'a table with no key',
    async ({ db }) => {
      const same = { line: 'same', level: null, data: '{"a": 1}' };
      await db.getQueryInterface().bulkInsert('log', [same, same, { line: 'other', level: 1, data: null }]);
      await db.getQueryInterface().insert(null, 'log', same);
    },
    log,
  );

  // More than a function takes in SQLite 3.34, and than half of what a SELECT gives in PostgreSQL.
  const manyColumns = Array.from({ length: isSqlite(target) ? 300 : 1000 }, (_, at) => `c${at} smallint`);
  undoes(
    'a table with no key and hundreds of columns',
    async ({ raw }) => {
      await raw('INSERT INTO wide (c0, c299) VALUES (1, 1), (1, 2), (2, NULL)');
      await raw('UPDATE wide SET c150 = 5 WHERE c299 = 2');
    },
    tables(`CREATE TABLE wide (${manyColumns})`, 'INSERT INTO wide (c0, c299) VALUES (1, 1), (1, 3)'),
  );

  undoes(
    'updates and deletes in a table with no key',
    async ({ raw }) => {
      await raw(`INSERT INTO log (line, level) VALUES ('a', 5), ('b', 6), ('b', 6)`);
      await raw(`UPDATE log SET line = 'Other', level = 1 WHERE level = 5`);
      await raw('DELETE FROM log WHERE level = 6');
    },
    log,
  );

  undoes(
    'foreign keys that only a migration knows',
    async ({ db, User }) => {
      await db.getQueryInterface().bulkInsert('badges', [{ id: 1, email: null }]);
      const { email } = await User.create({ email: 'ann@example.test' });
      await db.getQueryInterface().bulkUpdate('badges', { email }, { id: 1 });
    },
    tables(
      'CREATE TABLE badges (id int PRIMARY KEY, email varchar(255), FOREIGN KEY (email) REFERENCES users (email))',
    ),
  );

  undoes(
    "Model.schema('x')",
    async ({ Other, Tag }) => {
      await Other.bulkCreate([{ id: 1, label: 'a' }]);
      await Tag.create({ id: 70, label: 'b' });
    },
    {
      only: ({ dialect }) => dialect !== 'mariadb',
      async prepare({ db, Tag }) {
        if (isPostgres(target)) await db.createSchema('x');
        const Other = Tag.schema('x');
        await db
          .getQueryInterface()
          .createTable(Other.getTableName(), { id: key(DataTypes.INTEGER), label: DataTypes.STRING });
        await Other.create({ id: 70, label: 'standing' });
        return { Other };
      },
    },
  );

  undoes(
    'searchPath',
    async ({ db, Tag }) => {
      await Tag.create({ id: 1, label: 'a' }, { searchPath: 'x' });
      await Tag.upsert({ id: 2, label: 'b' }, { searchPath: 'x' });
      await Tag.findOrCreate({ where: { id: 3, label: 'c' }, searchPath: 'x' });
      await Tag.update({ id: 4 }, { where: { id: 3 }, searchPath: 'x' });
      await Tag.create({ id: 70, label: 'd' });
      await db.getQueryInterface().bulkInsert('only_here', [{ code: 'e' }], { searchPath: 'x' });
    },
    {
      only: isPostgres,
      options: { dialectOptions: { prependSearchPath: true } },
      ...tables(
        'CREATE SCHEMA x',
        'CREATE TABLE x.tags (id int PRIMARY KEY, label text UNIQUE)',
        `INSERT INTO x.tags VALUES (70, 'standing')`,
        'CREATE TABLE x.only_here (code text PRIMARY KEY)',
      ),
    },
  );

  undoes(
    'partitions and inherited tables',
    async ({ raw }) => {
      await raw(
        `INSERT INTO events VALUES (1, 1), (2, 15), (9, 1) ON CONFLICT (id, day) DO UPDATE SET day = excluded.day`,
      );
      await raw('INSERT INTO events_late VALUES (3, 16)');
      await raw('UPDATE events SET day = 17 WHERE id = 1');
      await raw('INSERT INTO animals VALUES (1)');
    },
    {
      only: isPostgres,
      ...tables(
        'CREATE TABLE events (id int, day int, PRIMARY KEY (id, day)) PARTITION BY RANGE (day)',
        'CREATE TABLE events_early PARTITION OF events FOR VALUES FROM (0) TO (10)',
        'CREATE TABLE events_late PARTITION OF events FOR VALUES FROM (10) TO (20)',
        'INSERT INTO events VALUES (9, 1)',
        'CREATE TABLE animals (id int PRIMARY KEY)',
        'CREATE TABLE cats () INHERITS (animals)',
        'INSERT INTO cats VALUES (1)',
      ),
    },
  );

  undoes('raw inserts', async ({ raw, old }) => {
    await raw(`/* seed */ insert into tags (label) values ('a; returning'), ('b') -- done`);
    await raw('INSERT INTO tags (label) VALUES ($1);', { bind: ['c'], type: QueryTypes.INSERT });
    await raw('INSERT INTO tags (id, label) VALUES (:id, :label)', { replacements: { id: 70, label: 'd' } });
    await raw(`INSERT INTO profiles (city, user_id) SELECT label, ${old.id} FROM tags`);
  });

  undoes(
    'raw inserts with RETURNING or WITH',
    async ({ raw }) => {
      expect(
        await raw(`INSERT INTO tags (label) VALUES ('a') RETURNING label`, { type: QueryTypes.RAW }),
      ).toHaveLength(2);
      const [rows] = await raw(
        `WITH names (name) AS (VALUES ('b')) INSERT INTO tags (label) SELECT name FROM names RETURNING label`,
      );
      expect(rows).toEqual([{ label: 'b' }]);
    },
    { only: (database) => !isMysql(database) && !isOldSqlite(database) },
  );

  undoes(
    'a script of several statements',
    ({ raw }) =>
      raw(
        `BEGIN; INSERT INTO tags (label) VALUES ('a'); INSERT INTO tags (label) VALUES ('b'); DELETE FROM tags WHERE label = 'a'; COMMIT`,
      ),
    { only: isPostgres },
  );

  undoes(
    'REPLACE of an existing row by its equal',
    ({ raw }) => raw(`REPLACE INTO settings VALUES ('theme', 'dark'), ('font', 'serif')`),
    {
      only: (database) => !isPostgres(database),
      ...tables(
        'CREATE TABLE settings (name varchar(20) PRIMARY KEY, value text)',
        `INSERT INTO settings VALUES ('theme', 'dark')`,
      ),
    },
  );

  undoes(
    'an existing row that is pointed at a created one',
    async ({ Tag, User, old, raw }) => {
      const tag = await Tag.create({ label: 'a' });
      await raw(`UPDATE pins SET tag_id = ${tag.id}`);
      await User.update(
        { mentorId: (await User.create({ email: 'ann@example.test' })).id },
        { where: { id: old.id }, silent: true },
      );
    },
    tables(
      'CREATE TABLE pins (id int PRIMARY KEY, tag_id int, FOREIGN KEY (tag_id) REFERENCES tags (id) ON DELETE CASCADE)',
      'INSERT INTO pins VALUES (1, NULL)',
    ),
  );

  undoes(
    'created rows that a cascade has deleted',
    async ({ Tag, raw }) => {
      await Tag.create({ id: 70, label: 'a' });
      await raw('INSERT INTO marks VALUES (70)');
      await Tag.destroy({ where: { id: 70 } });
      await Tag.create({ label: 'b' });
    },
    tables('CREATE TABLE marks (tag_id int, FOREIGN KEY (tag_id) REFERENCES tags (id) ON DELETE CASCADE)'),
  );

  it('follows sync({ force: true }) and migrations between tests', async () => {
    collectWarnings();
    const { db, User, Post, Tag, stopLater, remember } = await openBlog(target);
    const clean = stopLater(track(db));
    await Tag.create({ label: 'a' });
    await clean();
    await db.sync({ force: true });
    await db.getQueryInterface().createTable('extras', {
      code: { type: DataTypes.STRING(9), primaryKey: true },
      user_id: { type: DataTypes.INTEGER, references: { model: 'users', key: 'id' } },
    });
    await clean();
    const unchanged = await remember();
    const ann = await User.create({ email: 'ann@example.test' });
    await Post.create({ title: 'Hello', authorId: ann.id });
    await db.getQueryInterface().bulkInsert('extras', [{ code: 'x', user_id: ann.id }]);
    await clean();
    await unchanged();
  });

  it('has no error for a table that is gone, and leaves the rows of its successor', async () => {
    collectWarnings();
    const { db, Profile, Tag, sql, stopLater, remember } = await openBlog(target);
    const unchanged = await remember();
    const clean = stopLater(track(db));
    await (await Profile.create({ id: 1, city: 'mine' })).update({ city: 'still mine' });
    await Tag.create({ label: 'a' });
    await Profile.drop();
    await clean();
    await Profile.sync();
    await unchanged();
    if (target.memory) return;
    await Profile.create({ id: 1, city: 'mine' });
    await Profile.sync({ force: true });
    await sql(`INSERT INTO profiles (id, city) VALUES (1, 'theirs')`);
    await clean();
    expect(await sql('SELECT city FROM profiles')).toEqual([{ city: 'theirs' }]);
  });

  it('tells existing rows from created ones through addColumn, changeColumn and renameTable', async () => {
    collectWarnings();
    const { db, Profile, sql, stopLater } = await openBlog(target);
    await Profile.create({ city: 'standing' });
    const clean = stopLater(track(db));
    await Profile.create({ city: 'created, with "quotes"' });
    const migration = db.getQueryInterface();
    await migration.addColumn('profiles', 'zip', DataTypes.STRING);
    await migration.changeColumn('profiles', 'city', DataTypes.TEXT);
    await migration.renameColumn('profiles', 'zip', 'code');
    await migration.removeColumn('profiles', 'user_id');
    await migration.renameTable('profiles', 'places');
    await clean();
    expect(await sql('SELECT city FROM places')).toEqual([{ city: 'standing' }]);
  });

  it.each([
    [
      'copied, then dropped',
      ['INSERT INTO next SELECT id FROM notes', 'DROP TABLE notes', 'ALTER TABLE next RENAME TO notes'],
    ],
    [
      'copied, then swapped',
      [
        'INSERT INTO next SELECT * FROM (SELECT id FROM notes) old',
        'ALTER TABLE notes RENAME TO old',
        'ALTER TABLE next RENAME TO notes',
        'DROP TABLE old',
      ],
    ],
  ])('does not delete existing rows that a migration has %s, and says so', async (_, steps) => {
    const complaints = collectWarnings();
    const { db, raw, sql, stopLater } = await openBlog(target);
    await sql('CREATE TABLE notes (id int PRIMARY KEY)', 'INSERT INTO notes VALUES (1)');
    const clean = stopLater(track(db));
    for (const step of ['CREATE TABLE next (id int PRIMARY KEY)', ...steps]) await raw(step);
    await clean().catch(({ message }) => complaints.push(message));
    expect(complaints).toEqual([expect.stringMatching(/"next".*copied from|copied from.*"next"/)]);
    await clean.forget();
    await clean();
    expect(await sql('SELECT * FROM notes')).toEqual([{ id: 1 }]);
  });

  undoes('rows from a temporary table that is then dropped', ({ db, raw }) =>
    db.transaction(async (transaction) => {
      const steps = [
        'CREATE TEMPORARY TABLE staging (label text)',
        `INSERT INTO staging VALUES ('a')`,
        'INSERT INTO tags (label) SELECT label FROM staging',
        `DROP ${isMysql(target) ? 'TEMPORARY ' : ''}TABLE staging`,
      ];
      for (const step of steps) await raw(step, { transaction });
    }),
  );

  undoes(
    "the app's own copy into a backup table",
    ({ raw }) => raw('INSERT INTO tags_backup SELECT * FROM tags'),
    tables('CREATE TABLE tags_backup (id int PRIMARY KEY, label text)'),
  );

  undoes(
    'a raw savepoint outside a transaction',
    async ({ raw }) => {
      for (const step of [
        'SAVEPOINT a',
        `INSERT INTO log (line) VALUES ('bare')`,
        'ROLLBACK TO a',
        `INSERT INTO tags (label) VALUES ('a')`,
        'RELEASE a',
      ])
        await raw(step);
    },
    { only: isSqlite, ...tables('CREATE TABLE log (line text)', `INSERT INTO log VALUES ('bare')`) },
  );

  undoes(
    'writes after RESET ALL, and to a table that another connection has made anew',
    async ({ db, raw, sql, clean }) => {
      await raw('INSERT INTO notes VALUES (1)');
      await clean();
      await sql('DROP TABLE notes', 'CREATE TABLE notes (id int PRIMARY KEY)');
      await db.query('RESET ROLE; RESET ALL');
      await raw('INSERT INTO notes VALUES (2)');
    },
    { only: isPostgres, options: { pool: { max: 1 } }, ...tables('CREATE TABLE notes (id int PRIMARY KEY)') },
  );

  undoes('many rows', ({ Tag, PostTag, oldPost }) => {
    const numbers = Array.from({ length: 9000 }, (_, index) => index + 100);
    return Tag.bulkCreate(numbers.map((id) => ({ id, label: `tag ${id}` }))).then(() =>
      PostTag.bulkCreate(numbers.map((tagId) => ({ postId: oldPost.id, tagId }))),
    );
  });

  undoes(
    'a table without a rowid',
    async ({ raw }) => {
      await raw(`INSERT INTO words VALUES ('b', 2)`);
      await raw(`UPDATE words SET word = 'c' WHERE word = 'b'`);
    },
    {
      only: isSqlite,
      ...tables(
        'CREATE TABLE words (word text PRIMARY KEY, n) WITHOUT ROWID',
        `INSERT INTO words VALUES ('a', 1)`,
      ),
    },
  );
}
