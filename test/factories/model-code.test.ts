import { expect, it } from 'vitest';
import { defineFactory, saveAll } from '../../src';
import { failureOf, onEachDatabase } from '../support/databases';
import { INTEGER, migrated, notOwner, refers, required, STRING, VIRTUAL } from './support';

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
}, notOwner);
