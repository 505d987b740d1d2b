import fc from 'fast-check';
import { Sequelize } from 'sequelize';
import { expect, it } from 'vitest';
import { loadFixtures, trackChanges, trackCreated, trackInTransaction } from '../../src';
import { isTestDatabaseName } from '../../src/database/guard';
import { dependencyOrder } from '../../src/database/order';

it('takes a name for a test database if a word in it starts with "test"', () => {
  const accepted = [
    'app_test',
    'testdb',
    'appTest2',
    'APP_TEST',
    'app-testing.sqlite',
    'app2test',
    'APITest',
    ':memory:',
  ];
  const refused = ['latest', 'contest', 'LATEST', 'protest.db', 'détest', 'app', ''];
  expect([...accepted, ...refused].filter(isTestDatabaseName)).toEqual(accepted);
});

it('orders items after what they need, and groups those that need each other', () => {
  const needs = { post: ['user', 'elsewhere'], user: ['team'], team: ['user'], note: ['note'], tag: [] };
  expect(dependencyOrder(Object.keys(needs), (item) => needs[item])).toEqual([
    { members: ['user', 'team'], cyclic: true },
    { members: ['post'], cyclic: false },
    { members: ['note'], cyclic: true },
    { members: ['tag'], cyclic: false },
  ]);
});

it('groups exactly the items that reach each other, in any graph', () => {
  const property = fc.property(
    fc.array(fc.array(fc.nat(7), { maxLength: 3 }), { minLength: 8, maxLength: 8 }),
    (needs) => {
      const groups = dependencyOrder([...needs.keys()], (item) => needs[item]);
      const place = (item) => groups.findIndex(({ members }) => members.includes(item));
      const reach = needs.map((_, item) => new Set([item]));
      for (const reached of reach)
        for (const item of reached) for (const need of needs[item]) reached.add(need);
      for (const a of needs.keys()) {
        for (const b of reach[a]) expect(Math.sign(place(a) - place(b))).toBe(reach[b].has(a) ? 0 : 1);
      }
    },
  );
  fc.assert(property, { seed: 20261220 });
});

it('refuses another dialect at the call', async () => {
  const db = new Sequelize({ dialect: 'mssql', dialectModule: {} });
  const refusal = expect.objectContaining({
    code: 'UNSUPPORTED_DIALECT',
    message: expect.stringContaining('"mssql"'),
  });
  for (const track of [trackCreated, trackChanges, trackInTransaction])
    expect(() => track(db)).toThrow(refusal);
  await expect(loadFixtures(db, { data: {} })).rejects.toEqual(refusal);
});
