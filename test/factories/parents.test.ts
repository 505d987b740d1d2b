import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { defineFactory, trackChanges, trackCreated, trackInTransaction } from '../../src';
import { collectWarnings, failureOf, isPostgres, isSqlite, onEachDatabase } from '../support/databases';
import { INTEGER, migrated, notOwner, refers, required, STRING } from './support';

const TENANTS = [
  'CREATE TABLE firms (id $ID, name varchar(9) NOT NULL)',
  ...['racks', 'carts'].map(
    (table) =>
      `CREATE TABLE ${table} (id $ID, firm_id int NOT NULL, UNIQUE (firm_id, id), ${refers('firm_id', 'firms')})`,
  ),
  `CREATE TABLE crates (id $ID, firm_id int NOT NULL, rack_id int NOT NULL, cart_id int NOT NULL,
    FOREIGN KEY (firm_id, rack_id) REFERENCES racks (firm_id, id), FOREIGN KEY (firm_id, cart_id) REFERENCES carts (firm_id, id))`,
];

const hensAndEggs = (target) =>
  isSqlite(target)
    ? [
        'CREATE TABLE hens (id $ID, egg_id int NOT NULL REFERENCES eggs)',
        'CREATE TABLE eggs (id $ID, hen_id int NOT NULL REFERENCES hens)',
      ]
    : [
        'CREATE TABLE hens (id $ID, egg_id int NOT NULL)',
        `CREATE TABLE eggs (id $ID, hen_id int NOT NULL, ${refers('hen_id', 'hens')})`,
        `ALTER TABLE hens ADD ${refers('egg_id', 'eggs')}`,
      ];

onEachDatabase((target) => {
  it.each([
    ['$ID', 'int', '>'],
    ['$ID', 'int', '<'],
    ['char(36) PRIMARY KEY', 'char(36)', '>'],
  ])('orders the keys of two new parents as a check asks: %s, %s, %s', async (key, type, operator) => {
    const { model, count } = await migrated(
      target,
      `CREATE TABLE people (id ${key})`,
      `CREATE TABLE ties (id $ID, one ${type} NOT NULL, other ${type} NOT NULL, CHECK (one ${operator} other),
      ${refers('one', 'people')}, ${refers('other', 'people')})`,
    );
    const keyType = type === 'int' ? INTEGER : DataTypes.UUID;
    const Person = model(
      'people',
      type === 'int' ? {} : { id: { type: keyType, primaryKey: true, defaultValue: DataTypes.UUIDV4 } },
    );
    const Tie = model('ties', { one: keyType, other: keyType });
    Tie.belongsTo(Person, { as: 'first', foreignKey: 'one' });
    const ties = await defineFactory(Tie).createList(8);
    Tie.beforeCreate(() => {});
    ties.push(...(await defineFactory(Tie).createList(8)));
    expect(ties.map(({ first }) => first.id)).toEqual(ties.map(({ one }) => one));
    expect([await count('ties'), await count('people')]).toEqual([16, 32]);
  });

  it('makes a parent that has no association, or no model, and puts one that has both on the instance', async () => {
    const { model, count } = await migrated(
      target,
      ...['rooms', 'walls', 'owners'].map(
        (table) => `CREATE TABLE ${table} (id $ID, name varchar(9) NOT NULL)`,
      ),
      `CREATE TABLE racks (id $ID, room_id int NOT NULL, wall_id int NOT NULL, owner_id int NOT NULL, spare_id int,
        ${refers('room_id', 'rooms')}, ${refers('wall_id', 'walls')}, ${refers('owner_id', 'owners')}, ${refers('spare_id', 'rooms')})`,
    );
    const Rack = model('racks', { wall_id: required(INTEGER) });
    Rack.belongsTo(model('rooms', { name: STRING }), { as: 'room', foreignKey: 'room_id' });
    model('walls', { name: { type: STRING, defaultValue: 'north' } });
    const [, rack] = await defineFactory(Rack).createList(2);
    expect([rack.room_id, rack.room.id, rack.wall_id]).toEqual([2, 2, 2]);
    expect([await count('rooms'), await count("walls WHERE name = 'north'"), await count('owners')]).toEqual([
      2, 2, 2,
    ]);
  });

  it('makes no parent for a composite key that may stay null', async () => {
    const { factory, count } = await migrated(
      target,
      'CREATE TABLE nodes (id $ID, tenant int NOT NULL, parent int, UNIQUE (tenant, id), FOREIGN KEY (tenant, parent) REFERENCES nodes (tenant, id))',
    );
    const seen = [];
    const hooks = { beforeCreate: ({ tenant }) => void seen.push(tenant) };
    const node = await factory('nodes', { tenant: required(INTEGER), parent: INTEGER }, { hooks }).create();
    expect([seen, node.parent, await count('nodes')]).toEqual([[node.tenant], null, 1]);
  });

  it('takes a standing parent where no more can be made, and a new one where the default names none', async () => {
    const { model, factory } = await migrated(
      target,
      "CREATE TABLE roles (id $ID, name varchar(9) NOT NULL UNIQUE CHECK (name IN ('admin', 'guest')))",
      "INSERT INTO roles (name) VALUES ('admin'), ('guest')",
      'CREATE TABLE teams (id $ID)',
      `CREATE TABLE users (id $ID, role int NOT NULL, team int NOT NULL DEFAULT 9, nick varchar(20) NOT NULL DEFAULT '' UNIQUE, ${refers('role', 'roles')}, ${refers('team', 'teams')})`,
    );
    const users = factory('users', { role: INTEGER, team: INTEGER });
    const made = await users.createList(2);
    model('roles', { name: STRING });
    expect([...made, await users.create()].map(({ role }) => role)).toEqual([1, 1, 1]);
  });

  it('takes all of a composite key from a saved parent', async () => {
    const { model, count } = await migrated(
      target,
      'CREATE TABLE racks (tenant int, id int, PRIMARY KEY (tenant, id))',
      'CREATE TABLE crates (id $ID, tenant int NOT NULL, rack_id int NOT NULL, FOREIGN KEY (tenant, rack_id) REFERENCES racks (tenant, id))',
    );
    const [Rack, Crate] = [
      model('racks', { id: { type: INTEGER, primaryKey: true }, tenant: INTEGER }),
      model('crates', { tenant: INTEGER }),
    ];
    Crate.belongsTo(Rack, { as: 'rack', foreignKey: 'rack_id' });
    const crate = await defineFactory(Crate).create({ rack: await Rack.create({ tenant: 7, id: 3 }) });
    expect([crate.tenant, crate.rack_id, await count('racks')]).toEqual([7, 3, 1]);
  });

  it('fills a polymorphic join table from either end, and by itself', async () => {
    const { db, model } = await migrated(target);
    const [Tag, Tagging] = [
      model('tags'),
      model('taggings', { kind: required(STRING), item_id: required(INTEGER), tag_id: required(INTEGER) }),
    ];
    const [, Film] = ['song', 'film'].map((kind) => {
      const [Item, through] = [model(`${kind}s`), { model: Tagging, unique: false }];
      Item.belongsToMany(Tag, {
        through: { ...through, scope: { kind } },
        foreignKey: 'item_id',
        constraints: false,
      });
      Tag.belongsToMany(Item, { through, foreignKey: 'tag_id', constraints: false });
      return Item;
    });
    await db.sync();
    const [film] = (await defineFactory(Tag).create({ films: [{}] })).films;
    await defineFactory(Tagging).reuse(film).create();
    expect([await film.countTags(), await Film.count()]).toEqual([2, 1]);
  });

  it('takes a primary key from the parent, also over a random default', async () => {
    const { factory, sql } = await migrated(
      target,
      'CREATE TABLE users (id varchar(36) PRIMARY KEY)',
      `CREATE TABLE profiles (id varchar(36) PRIMARY KEY, ${refers('id', 'users')})`,
    );
    const { id } = await factory('profiles', {
      id: { type: STRING, primaryKey: true, defaultValue: DataTypes.UUIDV4 },
    }).create();
    expect(await sql('SELECT id FROM users')).toEqual([{ id }]);
  });

  it.each([false, true])(
    'closes a cycle of required parents, which the models declare: %s',
    async (declares) => {
      const { model, count } = await migrated(target, ...hensAndEggs(target));
      const [Hen, Egg] = [model('hens'), model('eggs')];
      Hen.belongsTo(Egg, { as: 'egg', foreignKey: { name: 'egg_id', allowNull: !declares } });
      Egg.belongsTo(Hen, { as: 'hen', foreignKey: { name: 'hen_id', allowNull: !declares } });
      const hens = [await defineFactory(Hen).create(), ...(await defineFactory(Hen).createList(2))];
      expect(hens.map(({ egg }) => egg.hen_id)).toEqual([1, 2, 3]);
      expect([await count('hens'), await count('eggs')]).toEqual([3, 3]);
    },
  );

  it.each([trackCreated, trackChanges, trackInTransaction])(
    'leaves nothing of such rows under %o',
    async (track) => {
      const warnings = collectWarnings();
      const { db, factory, remember, stopLater } = await migrated(target, ...TENANTS, ...hensAndEggs(target));
      const unchanged = await remember();
      const clean = stopLater(track(db));
      await factory('hens').createList(2);
      await factory(
        'crates',
        { firm_id: INTEGER },
        { hooks: { beforeCreate: (crate) => void crate.firm_id } },
      ).createList(2);
      await clean();
      await unchanged();
      expect(warnings).toEqual([]);
    },
  );

  describe.each([false, true])(
    'a column that composite keys share, which the models require: %s',
    (declares) => {
      const open = async () => {
        const database = await migrated(target, ...TENANTS);
        const [Firm, Rack, Cart, Crate] = ['firms', 'racks', 'carts', 'crates'].map((table) =>
          database.model(table),
        );
        const by = (as) => ({ as, foreignKey: { name: `${as}_id`, allowNull: !declares } });
        for (const child of [Rack, Cart, Crate]) child.belongsTo(Firm, by('firm'));
        Crate.belongsTo(Rack, by('rack'));
        Crate.belongsTo(Cart, by('cart'));
        const [firms, racks, crates] = [Firm, Rack, Crate].map((one) => defineFactory(one));
        return { ...database, firms, racks, crates };
      };

      it('has one value in the row and in its parents', async () => {
        const { crates, count } = await open();
        const [, crate] = await crates.createList(2);
        expect([crate.firm, crate.rack.firm, crate.cart.firm].map(({ id }) => id)).toEqual([2, 2, 2]);
        expect(await count('firms')).toBe(2);
      });

      it('takes it from whatever was given', async () => {
        const { firms, racks, crates, count } = await open();
        const [, rack] = await racks.createList(2);
        const firm = await firms.create();
        const given = [
          { rack },
          { rack_id: rack.id },
          { rack: { $where: { id: 1 } } },
          { firm },
          { firm, rack: {} },
          { rack: racks.build() },
        ];
        const made = [];
        for (const overrides of given) made.push(await crates.create(overrides));
        made.push(await crates.reuse(firm).create(), await crates.reuse(rack).create());
        expect(made.map(({ firm_id }) => firm_id)).toEqual([2, 2, 1, 3, 3, 4, 3, 2]);
        expect(await count('firms')).toBe(4);
      });
    },
  );

  it.runIf(isPostgres(target)).each([false, true])(
    'makes parents and children in the schema of the row, declared: %s',
    async (declares) => {
      const { model, count } = await migrated(
        target,
        'CREATE SCHEMA north',
        'CREATE TABLE lands (id $ID)',
        ...['public', 'north'].flatMap((schema) => [
          `CREATE TABLE ${schema}.farms (id $ID)`,
          `CREATE TABLE ${schema}.barns (id $ID, farm_id int NOT NULL REFERENCES ${schema}.farms, land_id int NOT NULL REFERENCES public.lands)`,
        ]),
      );
      const [Barn, Farm] = [model('barns'), model('farms')];
      Barn.belongsTo(Farm, { as: 'farm', foreignKey: { name: 'farm_id', allowNull: !declares } });
      Barn.belongsTo(model('lands'), { foreignKey: { name: 'land_id', allowNull: !declares } });
      Farm.hasMany(Barn, { as: 'barns', foreignKey: 'farm_id' });
      await (await defineFactory(Barn.schema('north')).create()).farm.reload();
      await defineFactory(Farm.schema('north')).create({ barns: [{}] });
      expect(await Promise.all(['north.farms', 'north.barns', 'lands', 'farms', 'barns'].map(count))).toEqual(
        [2, 2, 2, 0, 0],
      );
    },
  );

  it('makes up no type for a lone belongsTo without a constraint, unless its key is named after the parent', async () => {
    const { db, model } = await migrated(target);
    const Song = model('song');
    const [byItem, bySong] = ['item', 'song'].map((role) => {
      const Vote = model(`${role}_votes`, { [`${role}_type`]: required(STRING) });
      Vote.belongsTo(Song, { foreignKey: { name: `${role}_id`, allowNull: false }, constraints: false });
      return defineFactory(Vote);
    });
    await db.sync();
    expect((await failureOf(byItem.create())).message).toContain('item_votes.item_type');
    expect((await byItem.create({ item_type: 'song' })).item_id).toBe(1);
    expect((await bySong.create()).song_id).toBe(2);
  });

  describe.each([false, true])('a polymorphic association, which the model requires: %s', (declares) => {
    const open = async () => {
      const { model } = await migrated(
        target,
        'CREATE TABLE songs (id $ID)',
        'CREATE TABLE films (id $ID)',
        'CREATE TABLE votes (id $ID, item_id int NOT NULL, item_type varchar(9) NOT NULL, mood varchar(9))',
      );
      const Vote = model('votes', {
        item_id: { type: INTEGER, allowNull: !declares },
        item_type: { type: STRING, allowNull: !declares },
        mood: STRING,
      });
      const [Song, Film] = ['song', 'film'].map((type) => {
        const owner = model(`${type}s`);
        const options = { foreignKey: 'item_id', constraints: false };
        owner.hasMany(Vote, { ...options, as: 'votes', scope: { item_type: type } });
        owner.hasMany(Vote, { ...options, as: 'cheers', scope: { item_type: type, mood: 'glad' } });
        Vote.belongsTo(owner, { ...options, as: type });
        return owner;
      });
      return { Song, Film, votes: defineFactory(Vote) };
    };

    it('has the type of its parent, and a parent of its type', async () => {
      const { Film, votes } = await open();
      const film = await Film.create();
      const made = [
        await votes.create({ film }),
        await votes.create(),
        await votes.create({ item_type: 'film' }),
        await votes.create({ film: { $where: { id: 1 } } }),
      ];
      expect(made.map((vote) => [vote.item_type, vote.item_id, vote.mood])).toEqual([
        ['film', 1, null],
        ['song', 1, null],
        ['film', 2, null],
        ['film', 1, null],
      ]);
      expect(await (await defineFactory(Film).create({ votes: [{}, votes.build()] })).countVotes()).toBe(2);
    });

    it('never gets a type that is made up', async () => {
      const { votes } = await open();
      expect(await failureOf(votes.create({ item_id: 7 }))).toMatchObject({
        code: 'CANNOT_GENERATE',
        message: expect.stringContaining('votes.item_type'),
      });
    });
  });
}, notOwner);
