import { Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { checkFactories, defineFactory, saveAll } from '../../src';
import { defineBlog, openBlog } from '../support/blog';
import { failureOf, isMysql, onEachDatabase } from '../support/databases';
import { INTEGER, migrated, notOwner, refers, required, STRING, VIRTUAL } from './support';

describe('without a database', () => {
  const offline = () => new Sequelize('postgres://127.0.0.1:1/none', { logging: false });

  it('shows a definition the overrides, the transient values and the index', () => {
    const { User } = defineBlog(offline());
    const users = defineFactory(User, ({ overrides, transient, index }) => ({
      email: `${overrides.name ?? 'user'}${index}@${transient.host ?? 'a'}.test`,
    }));
    const made = [
      users.build(),
      users.with({ name: 'ann' }).build({}, { transient: { host: 'b' } }),
      ...users.buildList(2, ({ index }) => ({ name: 'xy'[index] })),
    ];
    expect(made.map(({ email }) => email)).toEqual(['user0@a.test', 'ann0@b.test', 'x0@a.test', 'y1@a.test']);
    expect([{ name: 'z' }].map(users.build)[0].email).toBe('z0@a.test');
    expect(() => users.build({}, { transiant: {} })).toThrow(/no option "transiant"/);
  });

  it("says to use create where a definition is async, a parent's too", () => {
    const { User, Post } = defineBlog(offline());
    const users = defineFactory(User, () => Promise.reject(new Error('never awaited')), { default: true });
    for (const factory of [users, defineFactory(Post)])
      expect(() => factory.build()).toThrow(/is async\. Use create/);
  });

  it('gives plain attributes, with no keys, stamps or parents', async () => {
    const db = offline();
    const { User, Post } = defineBlog(db);
    const posts = defineFactory(Post, () => ({ id: 4, authorId: 5, createdAt: new Date(), tags: [{}] }));
    expect(posts.attributes()).toEqual({ title: expect.stringMatching(/^title-/) });
    expect(posts.attributes({ title: 'Hi', authorId: 6 })).toEqual({ title: 'Hi', authorId: 6 });
    expect(await defineFactory(User, async () => ({ name: 'Ann' })).attributes()).toEqual({
      name: 'Ann',
      email: expect.any(String),
    });
    const password = {
      type: VIRTUAL,
      set(text) {
        this.setDataValue('digest', `#${text}`);
      },
    };
    const logins = defineFactory(db.define('Login', { digest: required(STRING), password }));
    expect(logins.attributes({ password: 'secret' })).toEqual({ password: 'secret' });
  });
});

onEachDatabase((target) => {
  it('uses a default factory wherever its model is needed, and no other factory', async () => {
    const { User, Post } = await openBlog(target);
    defineFactory(User, () => ({ name: 'unused' }));
    defineFactory(
      User,
      async ({ sequence, overrides }) => ({ name: `${overrides.email ?? 'default'} ${sequence}` }),
      { default: true },
    );
    const posts = [
      await defineFactory(Post).create(),
      await defineFactory(Post).create({ author: { email: 'a@b.test' } }),
    ];
    expect(posts.map(({ author }) => author.name)).toEqual(['default 1', 'a@b.test 2']);
    expect((await defineFactory(User).create()).name).toBeNull();
  });

  it('refuses default factories that lead to each other without end', async () => {
    const { User, Post } = await openBlog(target);
    defineFactory(User, () => ({ mentor: {} }), { default: true });
    expect((await failureOf(defineFactory(Post).create())).message).toMatch(
      /default factory of User leads back/,
    );
  });

  it("runs afterCreate in the row's transaction, with transient values, also without hooks", async () => {
    const { db, User, Post, remember } = await openBlog(target);
    const [users, posts] = [defineFactory(User), defineFactory(Post)];
    let hooks = 0;
    User.beforeCreate(() => void hooks++);
    const authors = users.afterCreate((author, { transient, transaction }) =>
      posts.createList(transient.posts ?? 1, { author }, { transaction }),
    );
    const made = [
      await authors.create({}, { transient: { posts: 3 }, hooks: false }),
      await users.create(),
      ...(await saveAll(db, [authors.build()])),
    ];
    expect([await Promise.all(made.map((user) => user.countPosts())), hooks]).toEqual([[3, 0, 1], 2]);

    const unchanged = await remember();
    const error = new Error('mine');
    expect(await failureOf(authors.afterCreate(() => Promise.reject(error)).createList(2))).toBe(error);
    await unchanged();
  });

  it('reuses a row at any depth, whoever requires it, unless another is given', async () => {
    const { model, count } = await migrated(
      target,
      'CREATE TABLE tenants (id $ID)',
      `CREATE TABLE buyers (id $ID, tenant_id int NOT NULL, ${refers('tenant_id', 'tenants')})`,
      `CREATE TABLE orders (id $ID, tenant_id int NOT NULL, buyer_id int NOT NULL, ${refers('tenant_id', 'tenants')}, ${refers('buyer_id', 'buyers')})`,
    );
    const [Tenant, Buyer, Order] = [
      model('tenants'),
      model('buyers', { tenant_id: INTEGER }),
      model('orders'),
    ];
    Order.belongsTo(Tenant, { as: 'tenant', foreignKey: { name: 'tenant_id', allowNull: false } });
    Order.belongsTo(Buyer, { as: 'buyer', foreignKey: 'buyer_id' });
    const [tenants, buyers, orders] = [Tenant, Buyer, Order].map((one) => defineFactory(one));
    const tenant = tenants.build();
    await orders.reuse(tenant).createList(2);
    await orders.reuse([tenant]).create({ buyer: buyers.build() });
    await orders
      .with(async () => ({ tenant: tenants.build(), buyer: await buyers.create() }))
      .afterCreate(() => orders.create())
      .reuse(tenant)
      .create();
    expect([await count('tenants'), await count('buyers'), orders.reuse(tenant).build().tenant]).toEqual([
      1,
      5,
      tenant,
    ]);
    const other = await orders.reuse(tenant).create({ tenant: {} });
    expect([other.tenant_id, other.buyer.tenant_id, (await orders.create()).tenant_id > 2]).toEqual([
      2,
      1,
      true,
    ]);
  });

  it('finds an existing row with $where, and says when there is not just one', async () => {
    const { User, Post, old, oldTag } = await openBlog(target);
    const posts = defineFactory(Post);
    const where = { $where: { email: old.email } };
    const post = await posts.create({ author: where, tags: [{ $where: { label: oldTag.label } }, {}] });
    expect([
      post.author.email,
      await post.countTags(),
      (await posts.create({ authorId: where })).authorId,
      await User.count(),
    ]).toEqual([old.email, 2, old.id, 1]);
    await defineFactory(User).createList(2, { name: "O'Twin" });
    const codes = [];
    for (const $where of [
      { name: 'nobody' },
      { name: "O'Twin" },
      { nmae: 'x' },
      {},
      { id: [1] },
      { id: undefined },
    ])
      codes.push((await failureOf(posts.create({ author: { $where } }))).code);
    expect(codes).toEqual([
      'NO_MATCH',
      'AMBIGUOUS_MATCH',
      'UNKNOWN_COLUMN',
      ...Array(3).fill('INVALID_VALUE'),
    ]);
  });

  it('checks the factory of every model, and leaves nothing', async () => {
    const { db, model, remember } = await migrated(
      target,
      'CREATE TABLE jars (id $ID, label text NOT NULL)',
      'CREATE TABLE lids (id $ID, sku text NOT NULL)',
    );
    const unchanged = await remember();
    model('jars');
    const Lid = model('lids', {
      sku: { type: STRING, validate: { isSku: (sku) => expect(sku).toBe('SKU-1') } },
    });
    expect(await checkFactories({ sequelize: db })).toEqual([
      { model: 'jars' },
      {
        model: 'lids',
        error: expect.objectContaining({
          code: 'CANNOT_GENERATE',
          message: expect.stringContaining('lids.sku'),
        }),
      },
    ]);
    defineFactory(Lid, () => ({ sku: 'SKU-1' }), { default: true });
    expect(await checkFactories(db)).toEqual([{ model: 'jars' }, { model: 'lids' }]);
    await unchanged();
  });

  it.runIf(isMysql(target))('does not check a table that could not roll back', async () => {
    const { db, model, count } = await migrated(target, 'CREATE TABLE hits (id $ID) ENGINE = MyISAM');
    model('hits');
    expect([(await checkFactories(db))[0].error.code, await count('hits')]).toEqual(['CANNOT_UNDO', 0]);
  });
}, notOwner);
