import { DataTypes } from 'sequelize';
import { expect, it } from 'vitest';
import { defineFactory, saveAll } from '../../src';
import { failureOf, isMysql, isPostgres, onEachDatabase } from '../support/databases';
import { BOOLEAN, DATE, INTEGER, migrated, notOwner, refers, required, STRING, VIRTUAL } from './support';

onEachDatabase((target) => {
  const open = () =>
    migrated(
      target,
      'CREATE TABLE teams (id $ID)',
      `CREATE TABLE users (id $ID, name varchar(80), digest varchar(80), team_id int, ${refers('team_id', 'teams')})`,
    );

  it('passes hookOptions to hooks: those of a factory to its rows, those of a call to all', async () => {
    const { db, model } = await open();
    const seen = [];
    const hooks = () => ({ afterCreate: (_, { actor, ip }) => void seen.push([actor, ip]) });
    const Team = model('teams', {}, { hooks: hooks() });
    const User = model('users', {}, { hooks: hooks() });
    User.belongsTo(Team, { foreignKey: { name: 'team_id', allowNull: false } });
    defineFactory(Team, undefined, { default: true, hookOptions: { actor: 'admin' } });
    const users = defineFactory(User, undefined, { hookOptions: { actor: 'ann' } });
    await users.create({}, { hookOptions: { ip: 'local' } });
    await saveAll(db, [users.build(), Team.build()], { hookOptions: { actor: 'bob' } });
    expect(seen).toEqual([['admin', 'local'], ['ann', 'local'], ...Array(3).fill(['bob', undefined])]);
    expect((await failureOf(users.create({}, { hookOptions: { hooks: false } }))).code).toBe(
      'INVALID_ARGUMENT',
    );
  });

  it('fills a required virtual attribute, and keeps what its setter fills in', async () => {
    const { factory } = await open();
    function set(text) {
      this.setDataValue('password', text);
      this.setDataValue('digest', `of-${text}`);
    }
    const users = factory('users', {
      password: required(VIRTUAL, { set, validate: { len: [30, 40] } }),
      digest: required(STRING),
    });
    const { password, digest } = await users.create();
    expect(digest).toBe(`of-${password}`);
    expect(users.attributes().password).toHaveLength(30);
  });

  it('fills an optional virtual attribute that a hook fails without', async () => {
    const { factory } = await open();
    const beforeCreate = (user) => {
      if (user.name === 'refused' || !user.password) throw new Error('data and salt arguments required');
      user.digest = `of-${user.password}`;
    };
    const users = factory(
      'users',
      { name: { type: STRING, defaultValue: 'a' }, password: VIRTUAL, digest: STRING },
      { hooks: { beforeCreate } },
    );
    expect((await users.create()).digest).toMatch(/^of-password-/);
    expect((await failureOf(users.create({ name: 'given' }))).message).toMatch(
      /"password" was read and had no value/,
    );
  });

  it('makes the optional parent that a hook does not find', async () => {
    const { factory, model } = await open();
    const Team = model('teams');
    const beforeCreate = async ({ team_id }) => {
      if (!(await Team.findByPk(team_id))) throw new Error('Workspace not found');
    };
    expect(
      (await factory('users', { team_id: INTEGER }, { hooks: { beforeCreate } }).create()).team_id,
    ).toEqual(expect.any(Number));
  });

  it('keeps a given value from the setter of a made-up virtual attribute', async () => {
    const { factory } = await open();
    function set(text) {
      this.setDataValue('password', text);
      this.setDataValue('digest', text);
    }
    const beforeCreate = ({ password }) => void password.length;
    for (const allowNull of [true, false]) {
      const users = factory(
        'users',
        { password: { type: VIRTUAL, set, allowNull }, digest: STRING },
        { hooks: { beforeCreate } },
      );
      expect((await users.create({ digest: 'given' })).digest).toBe('given');
    }
  });

  it('finds a date, a number or a choice that a validator of its own takes', async () => {
    const { factory } = await migrated(
      target,
      'CREATE TABLE deals (id $ID, due $MOMENT NOT NULL, loss int NOT NULL, agreed boolean NOT NULL, kind varchar(4) NOT NULL, hex text NOT NULL, code text NOT NULL)',
    );
    const only = (type, test) =>
      required(type, { validate: { own: (value) => expect(test(value)).toBe(true) } });
    const deals = factory('deals', {
      due: only(DATE, (date) => date > new Date()),
      loss: only(INTEGER, (number) => number < 0),
      agreed: only(BOOLEAN, Boolean),
      kind: only(DataTypes.ENUM('buy', 'sell'), (kind) => kind === 'sell'),
      hex: required(STRING, { validate: { isHexadecimal: true } }),
      code: required(STRING, { validate: { matches: /^a\d{3}$/ } }),
    });
    for (const deal of await deals.createList(3)) await deal.validate();
  });

  it("orders made-up values as a model's validator asks, unless it has read a given one", async () => {
    const { factory } = await migrated(
      target,
      'CREATE TABLE stays (id $ID, starts $MOMENT NOT NULL, ends $MOMENT NOT NULL, low int NOT NULL, high int NOT NULL)',
    );
    const validate = {
      dates() {
        if (this.starts >= this.ends) throw new Error('ends too soon');
      },
      prices() {
        if (this.low >= this.high) throw new Error('no margin');
      },
    };
    const stays = factory('stays', { starts: DATE, ends: DATE, low: INTEGER, high: INTEGER }, { validate });
    for (const stay of await stays.createList(3)) await stay.validate();
    expect((await failureOf(stays.create({ starts: new Date('2021-01-01') }))).message).toMatch(
      /ends too soon/,
    );
  });

  it.each([
    ['name', ({ name }) => new URL(name).host],
    ['name', ({ name }) => typeof JSON.parse(name)],
    ['email', ({ email }) => email.split('@')[1].toLowerCase()],
  ])('gives a hook the kind of text that it takes apart (%#)', async (name, parse) => {
    const { factory } = await open();
    const beforeCreate = (user) => void (user.digest = parse(user));
    const users = factory(
      'users',
      { [name]: required(STRING, { field: 'name' }), digest: STRING },
      { hooks: { beforeCreate } },
    );
    expect((await users.create()).digest).toMatch(/^(example.test|object)$/);
  });

  it("replaces a model's default that its validator or its table refuses, but no given value", async () => {
    const { factory } = await migrated(
      target,
      'CREATE TABLE teams (id $ID)',
      `CREATE TABLE users (id $ID, mail varchar(80), nick varchar(30) UNIQUE, seats int, team_id int, plan varchar(9), CONSTRAINT some_seats CHECK (seats > 0), ${refers('team_id', 'teams')})`,
    );
    const users = factory('users', {
      mail: required(STRING, { defaultValue: '', validate: { isEmail: true } }),
      nick: { type: STRING, defaultValue: '' },
      seats: { type: INTEGER, defaultValue: 0 },
      team_id: { type: INTEGER, defaultValue: 99 },
      plan: { type: STRING, defaultValue: 'free' },
    });
    await users.create();
    expect((await users.create()).get()).toMatchObject({
      mail: expect.stringContaining('@'),
      nick: expect.stringMatching(/^nick-/),
      plan: 'free',
    });
    for (const given of [{ mail: '' }, { nick: '' }, { seats: 0 }, { team_id: 99 }])
      await failureOf(users.create(given));
  });

  it.runIf(isPostgres(target))('gives a UUID to a key that the model takes for a counter', async () => {
    const { factory, model } = await migrated(
      target,
      'CREATE TABLE teams (id uuid PRIMARY KEY)',
      'CREATE TABLE users (id uuid PRIMARY KEY, team_id uuid NOT NULL REFERENCES teams)',
    );
    const Team = model('teams');
    const [user] = await factory('users', { team_id: INTEGER }).createList(2);
    expect(await Team.findByPk(user.team_id)).not.toBeNull();
  });

  it.runIf(isMysql(target))('makes up geometries', async () => {
    const { factory, count } = await migrated(
      target,
      'CREATE TABLE shops (id $ID, door point NOT NULL, plot polygon NOT NULL, other geometry NOT NULL)',
    );
    const { GEOMETRY } = DataTypes;
    await factory('shops', {
      door: GEOMETRY('POINT'),
      plot: required(GEOMETRY('POLYGON')),
      other: GEOMETRY,
    }).createList(2);
    expect(await count('shops')).toBe(2);
  });

  it('names a required attribute whose setter refuses what was made up', async () => {
    const { factory } = await open();
    const users = factory('users', { name: required(STRING, { set: (list) => list.join() }) });
    expect(() => users.build()).toThrow(/users.name: its setter refuses/);
    expect(() => users.build({ name: 'given' })).toThrow(TypeError);
  });

  it("says so where a new parent's hook has made the row already", async () => {
    const { model } = await migrated(
      target,
      'CREATE TABLE users (id $ID)',
      `CREATE TABLE profiles (id $ID, user_id int NOT NULL UNIQUE, ${refers('user_id', 'users')})`,
    );
    const Profile = model('profiles', { user_id: INTEGER });
    const User = model('users', {}, { hooks: { afterCreate: ({ id }) => Profile.create({ user_id: id }) } });
    const profiles = defineFactory(Profile);
    expect((await failureOf(profiles.create())).message).toMatch(/"user_id" was made for this row/);
    expect((await failureOf(profiles.create({ user_id: (await User.create()).id }))).message).not.toMatch(
      /was made/,
    );
    await profiles.create({}, { hooks: false });
  });

  it.each([
    ['the tables', true],
    ['the models too', false],
  ])('gives parents one tenant where a hook refuses two, as required by %s', async (_, allowNull) => {
    const { model, count } = await migrated(
      target,
      'CREATE TABLE teams (id $ID)',
      `CREATE TABLE users (id $ID, team_id int NOT NULL, ${refers('team_id', 'teams')})`,
      `CREATE TABLE notes (id $ID, team_id int NOT NULL, from_id int NOT NULL, to_id int NOT NULL, ${refers('team_id', 'teams')}, ${refers('from_id', 'users')}, ${refers('to_id', 'users')})`,
    );
    const [Team, User, Note] = ['teams', 'users', 'notes'].map((name) => model(name));
    for (const child of [User, Note]) child.belongsTo(Team, { foreignKey: { name: 'team_id', allowNull } });
    for (const as of ['from', 'to'])
      Note.belongsTo(User, { as, foreignKey: { name: `${as}_id`, allowNull } });
    Note.beforeCreate(async ({ team_id, from_id, to_id }) => {
      if ((await User.count({ where: { team_id, id: [from_id, to_id] } })) < 2)
        throw new Error('Not two users of the same team');
    });
    const notes = defineFactory(Note);
    await notes.createList(2);
    expect([await count('teams'), await count('users')]).toEqual([1, 4]);
    expect((await failureOf(notes.create({ team: await Team.create() }))).message).toMatch(/same team/);
  });

  it("finds the kind of text that a required virtual attribute's validator takes", async () => {
    const { factory } = await open();
    const isStrong = (text) => expect(text).toMatch(/[A-Z].*\d/);
    const users = factory('users', { password: required(VIRTUAL, { validate: { isStrong } }) });
    for (const user of await users.createList(2)) await user.validate();
    expect((await failureOf(users.create({ password: 'weak' }))).code).toBe('VALIDATION_FAILED');
  });

  it.each([{ len: { args: [[3, 5]] } }, { isIn: ['draft', 'live'] }, { isIn: [{ draft: 1 }] }])(
    'reads %j as Sequelize does',
    async (validate) => {
      const { factory } = await open();
      await (await factory('users', { name: required(STRING, { validate }) }).create()).validate();
    },
  );

  it("replaces a model's default that a column's own check refuses", async () => {
    const { factory } = await migrated(target, 'CREATE TABLE cars (id $ID, seats int CHECK (seats > 0))');
    expect(
      (await factory('cars', { seats: { type: INTEGER, defaultValue: 0 } }).create()).seats,
    ).toBeGreaterThan(0);
  });
}, notOwner);
