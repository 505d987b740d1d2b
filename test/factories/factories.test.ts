import { faker } from '@faker-js/faker';
import { Factory as Fishery } from 'fishery';
import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { defineFactory, saveAll, trackChanges, trackCreated, trackInTransaction } from '../../src';
import { defineBlog, openBlog } from '../support/blog';
import { failureOf, isPostgres, onEachDatabase, openDatabase } from '../support/databases';
import { runNode, script } from '../support/run-node';

const required = (type, more) => ({ type, allowNull: false, ...more });
const valid = (type, validate) => required(type, { validate });

function defineEverything(db) {
  const { STRING, INTEGER } = DataTypes;
  const Country = db.define('Country', { code: { type: STRING(2), primaryKey: true } });
  const Shop = db.define('Shop', {
    id: { type: DataTypes.UUID, primaryKey: true, defaultValue: DataTypes.UUIDV4 },
  });
  const types = [
    'STRING',
    'TEXT',
    'INTEGER',
    'SMALLINT',
    'BIGINT',
    'FLOAT',
    'DOUBLE',
    'BOOLEAN',
    'DATE',
    'DATEONLY',
    'TIME',
    'UUID',
    'JSON',
    'BLOB',
  ];
  const postgres = {
    list: DataTypes.ARRAY(STRING),
    span: DataTypes.RANGE(INTEGER),
    doc: DataTypes.JSONB,
    address: DataTypes.INET,
    card: DataTypes.MACADDR,
  };
  const Thing = db.define('Thing', {
    ...Object.fromEntries(types.map((type) => [`a${type}`, required(DataTypes[type])])),
    ...Object.fromEntries(
      db.getDialect() === 'postgres'
        ? Object.entries(postgres).map(([name, type]) => [name, required(type)])
        : [],
    ),
    state: required(DataTypes.ENUM('new', 'old')),
    fraction: required(DataTypes.DECIMAL(3, 3)),
    initial: required(DataTypes.CHAR(1)),
    raw: required('VARCHAR(4)'),
    short: required(STRING(3), { unique: true }),
    email: required(STRING(20), { unique: true, validate: { isEmail: { msg: 'no' } } }),
    url: valid(STRING, { isUrl: true }),
    uuid: valid(STRING, { isUUID: 4 }),
    colour: valid(STRING, { isIn: { args: [['red', 'blue']] } }),
    long: valid(STRING, { len: [40, 50], isAlpha: true, isUppercase: true }),
    pin: valid(STRING, { len: { args: [4, 4] }, isNumeric: true }),
    age: valid(INTEGER, { min: 18, max: 20 }),
    debt: valid(INTEGER, { max: -5 }),
    share: valid(DataTypes.DOUBLE, { min: 0.25, max: 0.5 }),
    due: valid(DataTypes.DATE, { isAfter: '2040-01-01' }),
    optional: STRING,
    defaulted: required(STRING, { defaultValue: 'as defined' }),
  });
  Shop.belongsTo(Country, { foreignKey: { allowNull: false } });
  Thing.belongsTo(Shop, { as: 'shop', foreignKey: { name: 'shopId', allowNull: false } });
  return { Country, Shop, Thing };
}

describe('without a database', () => {
  const offline = () => new Sequelize('postgres://127.0.0.1:1/none', { logging: false });

  it('builds unsaved instances from the definition, the model and the overrides', () => {
    const { User, Post } = defineBlog(offline());
    const users = defineFactory(User, ({ sequence }) => ({ name: `User ${sequence}` }));
    const bobs = users.with({ name: 'Bob' });
    expect(
      [...users.buildList(2), bobs.build(), bobs.build({ name: 'Ann' }), users.build()].map(
        ({ name }) => name,
      ),
    ).toEqual(['User 1', 'User 2', 'Bob', 'Ann', 'User 5']);
    const post = defineFactory(Post).build();
    expect([post.isNewRecord, post.author.isNewRecord, post.author.email]).toEqual([
      true,
      true,
      expect.stringMatching(/@example\.test$/),
    ]);
    expect(() => users.build({ nmae: 'x' })).toThrow(
      /no attribute or association "nmae". Did you mean "name"/,
    );
    expect(() => users.buildList(-1)).toThrow(/whole number/);
  });

  it('gives the same values for the same seed', () => {
    const run = (seed) => {
      const { Thing } = defineEverything(offline());
      return defineFactory(Thing, undefined, { seed })
        .buildList(3)
        .map((thing) => [thing.toJSON(), thing.shop.toJSON()]);
    };
    expect(run(7)).toEqual(run(7));
    expect(run(7)).not.toEqual(run(8));
    expect(run(undefined)).not.toEqual(run(undefined));
  });

  it('gives a parent the optional key that its child refers to', () => {
    const db = offline();
    const [Country, City] = [
      db.define('Country', { code: { type: DataTypes.STRING(2), unique: true } }),
      db.define('City', {}),
    ];
    City.belongsTo(Country, { targetKey: 'code', foreignKey: { name: 'code', allowNull: false } });
    const city = defineFactory(City).build();
    expect([city.code, city.code.length]).toEqual([city.Country.code, 2]);
  });

  it('names the attribute that it cannot fill', () => {
    const db = offline();
    const [Hen, Egg] = [db.define('Hen', {}), db.define('Egg', {})];
    Hen.belongsTo(Egg, { foreignKey: { name: 'eggId', allowNull: false } });
    Egg.belongsTo(Hen, { foreignKey: { name: 'henId', allowNull: false } });
    const refusal = (pattern) =>
      expect.objectContaining({ code: 'CANNOT_GENERATE', message: expect.stringMatching(pattern) });
    expect(() => defineFactory(Hen).build()).toThrow(refusal(/Hen\.eggId, which needs Egg\.henId/));
    expect(defineFactory(Hen).build({ eggId: 1 }).eggId).toBe(1);
    expect(() =>
      defineFactory(
        db.define('Place', { shape: required(DataTypes.GEOMETRY('GEOMETRYCOLLECTION')) }),
      ).build(),
    ).toThrow(refusal(/Place\.shape.*GEOMETRY/));
    expect(() =>
      defineFactory(db.define('Tiny', { email: valid(DataTypes.STRING(3), { isEmail: true }) })).build(),
    ).toThrow(refusal(/Tiny\.email/));
  });
});

onEachDatabase((target) => {
  it('creates valid rows for every common type and validator, with a chain of parents', async () => {
    const { db } = await openDatabase(target);
    const { Country, Shop, Thing } = defineEverything(db);
    await db.sync();
    const things = [await defineFactory(Thing).create(), ...(await defineFactory(Thing).createList(120))];
    for (const thing of await Thing.findAll()) await thing.validate();
    expect([await Thing.count(), await Shop.count(), await Country.count()]).toEqual([121, 121, 121]);
    expect(things[0]).toMatchObject({
      id: 1,
      isNewRecord: false,
      optional: null,
      defaulted: 'as defined',
      shopId: things[0].shop.id,
    });
  });

  it('uses a given parent or foreign key, and makes no other', async () => {
    const { User, Post, old } = await openBlog(target);
    const [users, posts] = [defineFactory(User), defineFactory(Post)];
    const later = Object.assign(posts.build(), { authorId: old.id });
    await saveAll(Post.sequelize, [later]);
    const made = [
      later,
      await posts.create({ author: old }),
      await posts.with({ author: users.build() }).create({ authorId: old.id }),
    ];
    expect([made.map(({ authorId }) => authorId), await User.count()]).toEqual([[1, 1, 1], 1]);

    const ann = users.build();
    const two = await posts.createList(2, { author: ann });
    const bob = await users.create({
      posts: [posts.build(), { title: 'From values' }],
      profile: { city: 'Oslo' },
    });
    expect([
      two.map(({ authorId }) => authorId),
      await bob.countPosts(),
      (await bob.getProfile()).city,
      await User.count(),
    ]).toEqual([[ann.id, ann.id], 2, 'Oslo', 3]);
  });

  it('fills join tables, by their model or through a list', async () => {
    const { Post, PostTag, oldTag } = await openBlog(target);
    const link = await defineFactory(PostTag).create();
    const post = await defineFactory(Post).create({ tags: [oldTag, { label: 'fresh' }] });
    expect([link.postId, link.tagId]).toEqual([2, 2]);
    expect((await post.getTags({ order: ['label'] })).map(({ label }) => label)).toEqual([
      'fresh',
      'standing',
    ]);
  });

  it.each([trackCreated, trackInTransaction, trackChanges])('works under %o', async (track) => {
    const { db, Post, remember, stopLater } = await openBlog(target);
    const unchanged = await remember();
    const clean = stopLater(track(db));
    await defineFactory(Post, () => ({ title: faker.lorem.words() })).createList(3, { tags: [{}] });
    expect(await Post.count()).toBe(4);
    await clean();
    await unchanged();
  });

  it('runs hooks once a row, and writes in a given transaction', async () => {
    const { db, Tag, remember } = await openBlog(target);
    const unchanged = await remember();
    const seen = [];
    Tag.afterCreate(({ id }) => void seen.push(id));
    const transaction = await db.transaction();
    await defineFactory(Tag).createList(2, {}, { transaction });
    await transaction.rollback();
    expect(seen).toEqual([2, 3]);
    await unchanged();
  });

  it('names an attribute whose custom validator it cannot meet', async () => {
    const { db } = await openDatabase(target);
    const isSku = (value) => value === 'SKU-1' || Promise.reject(new Error('not a SKU'));
    const Item = await db.define('Item', { sku: valid(DataTypes.STRING, { isSku }) }).sync();
    expect(await failureOf(defineFactory(Item).create())).toMatchObject({
      code: 'CANNOT_GENERATE',
      message: expect.stringMatching(/Item\.sku.*not a SKU/),
    });
    expect((await failureOf(defineFactory(Item).create({ sku: 'given' }))).code).toBe('VALIDATION_FAILED');
  });

  it('steps around existing values, uses up a unique range, and then names it', async () => {
    const { db, sql } = await openDatabase(target);
    const Die = await db
      .define(
        'Die',
        { face: required(DataTypes.INTEGER, { unique: true, validate: { min: 1, max: 6 } }) },
        { tableName: 'dice', timestamps: false },
      )
      .sync();
    const dice = defineFactory(Die);
    const exhausted = { code: 'CANNOT_GENERATE', message: expect.stringMatching(/Die\.face.*all 6 values/) };
    expect(await failureOf(dice.createList(7))).toMatchObject(exhausted);
    await sql('INSERT INTO dice (face) VALUES (2), (5)');
    await dice.createList(3);
    await dice.create();
    expect(await failureOf(dice.create())).toMatchObject(exhausted);
    await sql('DELETE FROM dice WHERE face = 3');
    expect((await dice.create()).face).toBe(3);
  });

  describe('saveAll', () => {
    it("takes instances from anywhere, Fishery's included, in any order and in cycles", async () => {
      const { db, User, Post, old } = await openBlog(target);
      const users = Fishery.define(({ sequence }) => User.build({ email: `u${sequence}@example.test` }));
      const [ann, bob] = users.buildList(2);
      [ann.mentor, bob.mentor] = [bob, ann];
      const post = Object.assign(Post.build({ title: 'By property' }), { author: ann });
      const included = Post.build(
        { title: 'By include', author: { email: 'eve@example.test' } },
        { include: ['author'] },
      );
      const byKey = [
        Post.build({ title: 'By key', authorId: 70 }),
        User.build({ id: 70, email: 'key@example.test' }),
      ];
      expect(await saveAll(db, [post, included, ...byKey, old, ann])).toHaveLength(6);
      expect(
        (await Post.findAll({ include: 'author', order: ['title'] })).map(
          ({ author }) => author.email.split('@')[0],
        ),
      ).toEqual(['eve', 'key', 'u1', 'old']);
      expect([(await ann.reload()).mentorId, (await bob.reload()).mentorId]).toEqual([bob.id, ann.id]);
    });

    it('writes one join row for each association of a pair, and the unsaved children of a saved row', async () => {
      const { db, sql, User, Post, old } = await openBlog(target);
      User.belongsToMany(Post, { as: 'liked', through: 'likes' });
      Post.belongsToMany(User, { as: 'editors', through: 'edits' });
      await db.sync();
      const [ann, post] = [User.build({ email: 'ann@example.test' }), Post.build({ title: 'Hello' })];
      [ann.liked, post.editors, old.posts] = [[post], [ann], [post]];
      await saveAll(db, [old]);
      expect([
        post.authorId,
        (await sql('SELECT 1 FROM likes UNION ALL SELECT 1 FROM edits')).length,
      ]).toEqual([old.id, 2]);
      const keyless = await User.findOne({ attributes: ['email'] });
      expect((await failureOf(defineFactory(Post).create({ author: keyless }))).message).toContain(
        'does not hold its "id"',
      );
    });

    it('writes nothing when it fails, and can be called again', async () => {
      const { db, Post, Tag, remember } = await openBlog(target);
      const unchanged = await remember();
      const tag = Tag.build({ label: 'standing' });
      const post = defineFactory(Post).build();
      expect(await failureOf(saveAll(db, [post, tag]))).toMatchObject({
        code: 'ROW_REJECTED',
        message: expect.stringContaining('"tags"'),
      });
      await unchanged();
      expect([post.isNewRecord, post.id, post.author.id]).toEqual([true, null, null]);
      await saveAll(db, [post, tag.set('label', 'fresh')]);
      expect((await post.getAuthor()).email).toBe(post.author.email);
    });
  });

  it.runIf(isPostgres(target)).each([[[]], [['seeded']]])(
    'four processes fill unique columns of one database without a collision %j',
    async (mode) => {
      const { url, sql } = await openDatabase(target);
      await sql(
        'CREATE TABLE seats (id $ID, code varchar(2) UNIQUE, number smallint UNIQUE, name text UNIQUE)',
      );
      const workers = await Promise.all(
        [1, 2, 3, 4].map(() => runNode([script('factory-worker.js'), url, ...mode])),
      );
      expect(workers).toMatchObject(Array(4).fill({ code: 0, stderr: '' }));
      expect(await sql('SELECT count(*)::int AS seats FROM seats')).toEqual([{ seats: 600 }]);
    },
  );
});

it('names the function and the argument that is wrong', () => {
  const Note = new Sequelize('sqlite::memory:').define('Note', {});
  expect(() => defineFactory(Note).build(3)).toThrow(
    'factory.build: overrides must be an object of values, but is 3.',
  );
  expect(() => defineFactory(Note).buildList(-1)).toThrow('factory.buildList: count must be');
  expect(() => defineFactory(Note, () => null).build()).toThrow(
    "factory.build: the result of the factory's definition must be",
  );
});
