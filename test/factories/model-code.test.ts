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
}, notOwner);
