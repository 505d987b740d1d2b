import { DataTypes } from 'sequelize';
import { expect, it } from 'vitest';
import { trackCreated } from '../../../src';
import { failureOf, isMysql, onEachDatabase, admin } from '../../support/databases';
import { openJars, storedFunction } from './support';

// A built-in role with no right on any table, so that none has to be made on the server.
const ROLE = 'pg_monitor';
const GRANT_ALL = [
  `GRANT ALL ON ALL TABLES IN SCHEMA public TO ${ROLE}`,
  `GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO ${ROLE}`,
];
const LIDS = (action) => [
  `CREATE TABLE lids (id int PRIMARY KEY, tenant text, jar int NOT NULL REFERENCES jars ON DELETE ${action})`,
  `INSERT INTO lids VALUES (1, 'north', 1)`,
];
const policy = (table, ...rules) => [
  `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY`,
  ...rules.map((rule, index) => `CREATE POLICY p${index} ON ${table} ${rule}`),
];
const BY_TENANT = `USING (tenant = current_setting('app.tenant', true))`;

onEachDatabase(
  (target) => {
    const asRole = (statements, options?) =>
      openJars(target, statements, options, { dialectOptions: { options: `-c role=${ROLE}` } });
    const refusal = (table) => ({
      code: 'MISSING_PRIVILEGE',
      message: expect.stringContaining(`"${table}"`),
    });

    it('refuses when a policy hides a row that the test created, and removes nothing', async () => {
      const { raw, clean, remember } = await asRole([
        ...LIDS('RESTRICT'),
        ...policy('lids', BY_TENANT),
        ...GRANT_ALL,
      ]);
      await raw(`INSERT INTO log VALUES ('a')`);
      await raw(`BEGIN; SET LOCAL app.tenant = 'north'; INSERT INTO lids VALUES (2, 'north', 1); COMMIT`);
      const stillThere = await remember();
      expect(await failureOf(clean())).toMatchObject(refusal('lids'));
      await stillThere();
    });

    it('refuses when a policy shows a row and does not let it go', async () => {
      const { raw, clean } = await asRole([
        ...policy('jars', 'FOR SELECT USING (true)', 'FOR INSERT WITH CHECK (true)'),
        ...GRANT_ALL,
      ]);
      await raw(`INSERT INTO jars (label) VALUES ('a')`);
      expect(await failureOf(clean())).toMatchObject(refusal('jars'));
    });

    it.each([
      ['CASCADE', 'a policy', [...policy('lids', BY_TENANT), ...GRANT_ALL]],
      ['CASCADE', 'a missing right', [...GRANT_ALL, `REVOKE ALL ON lids FROM ${ROLE}`]],
      ['RESTRICT', 'a policy', [...policy('lids', BY_TENANT), ...GRANT_ALL]],
    ])('under %s, refuses only if a row that %s hides is in the way', async (action, _, statements) => {
      const { raw, sql, clean, unchanged, remember } = await asRole([...LIDS(action), ...statements]);
      await raw(`INSERT INTO jars VALUES (50, 'a', 1)`);
      await sql('UPDATE lids SET jar = 50');
      const stillThere = await remember();
      expect(await failureOf(clean())).toMatchObject(refusal('lids'));
      await stillThere();
      await sql('UPDATE lids SET jar = 1');
      await clean();
      await unchanged();
    });

    it('refuses when row security was turned on after the catalogue was read', async () => {
      const { raw, sql, clean } = await asRole(GRANT_ALL);
      await raw(`INSERT INTO jars (label) VALUES ('a')`);
      await sql(...policy('jars'));
      expect(await failureOf(clean())).toMatchObject(refusal('jars'));
    });

    it('cleans under a policy that shows its rows, also after the test has deleted some by a cascade', async () => {
      const { raw, clean, unchanged, warnings } = await asRole([
        ...LIDS('CASCADE'),
        ...policy('lids', `USING (tenant = 'south')`),
        ...GRANT_ALL,
      ]);
      await raw(`INSERT INTO jars VALUES (50, 'a', 1), (51, 'b', 1)`);
      await raw(`INSERT INTO lids VALUES (2, 'south', 50), (3, 'south', 51)`);
      await raw('DELETE FROM jars WHERE id = 50');
      await clean();
      await unchanged();
      expect(warnings).toEqual([]);
    });

    it('needs no right but to read and delete', async () => {
      const { raw, sql, clean, unchanged } = await asRole([
        ...LIDS('CASCADE'),
        `GRANT SELECT, INSERT, DELETE ON jars, lids, log TO ${ROLE}`,
      ]);
      for (const statement of [`INSERT INTO jars VALUES (50, 'a', 1)`, `INSERT INTO log VALUES ('a')`])
        await raw(statement);
      await sql(`REVOKE DELETE ON log FROM ${ROLE}`);
      expect(await failureOf(clean())).toMatchObject(refusal('log'));
      await sql(`GRANT DELETE ON log TO ${ROLE}`);
      await clean();
      await unchanged();
    });

    it.each([
      ['an insert-only policy', [...policy('jars', 'FOR INSERT WITH CHECK (true)'), ...GRANT_ALL]],
      [
        'a restrictive policy on reads',
        [...policy('jars', 'USING (true)', 'AS RESTRICTIVE FOR SELECT USING (false)'), ...GRANT_ALL],
      ],
      ['no right to read', [`GRANT INSERT ON jars TO ${ROLE}`]],
      [
        'an owner that gave up reading',
        [`ALTER TABLE jars OWNER TO ${ROLE}`, `REVOKE SELECT ON jars FROM ${ROLE}`],
      ],
    ])(
      'lets the app insert under %s, whichever way it takes the role, and reports the row',
      async (_, statements) => {
        const { db, raw, clean, labels } = await openJars(target, statements, { onUntracked: 'throw' });
        await raw(`INSERT INTO jars VALUES (50, 'as owner', 1)`);
        await db.transaction(async (transaction) => {
          await raw(`SET LOCAL ROLE ${ROLE}`, { transaction });
          await raw(`INSERT INTO jars VALUES (51, 'a', 1)`, { transaction });
        });
        expect(await failureOf(clean())).toMatchObject({
          code: 'UNTRACKED_ROWS',
          message: expect.stringContaining('"jars"'),
        });
        expect(await labels()).toEqual(['a', 'old']);
      },
    );

    it.each([
      [
        'set_config',
        (raw, transaction) => raw('SELECT set_config($1, $2, true)', { bind: ['role', ROLE], transaction }),
        '',
      ],
      ['a function', (raw, transaction) => raw('SELECT become()', { transaction }), ''],
      ['the same text', () => {}, `SET LOCAL ROLE ${ROLE};`],
    ])('lets a role that may only insert do so, when %s has chosen it', async (name, choose, prefix) => {
      const become =
        name === 'a function' ? [storedFunction(target, 'become', `SET LOCAL ROLE ${ROLE}`)] : [];
      const { db, raw, labels } = await openJars(target, [`GRANT INSERT ON jars TO ${ROLE}`, ...become]);
      await raw(`INSERT INTO log VALUES ('a')`);
      await db.transaction(async (transaction) => {
        await choose(raw, transaction);
        await raw(`${prefix} INSERT INTO jars VALUES (50, 'a', 1)`, { transaction });
      });
      expect(await labels()).toEqual(['a', 'old']);
    });

    it('lets a rule on updates and deletes do its work', async () => {
      const { db, raw, sql } = await openJars(target, [
        'CREATE RULE soft AS ON DELETE TO jars DO INSTEAD UPDATE jars SET size = 0 WHERE id = OLD.id',
      ]);
      await db.define('jar', { label: DataTypes.STRING }, { timestamps: false }).create({ label: 'a' });
      await raw(`DELETE FROM jars WHERE label = 'a'`);
      expect(await sql(`SELECT size FROM jars WHERE label = 'a'`)).toEqual([{ size: 0 }]);
    });
  },
  ({ name }) => name === 'postgres',
);

onEachDatabase((target) => {
  it('names the table that the user may not delete from', async () => {
    const { connect, url, name, sql, stopLater, unchanged } = await openJars(target);
    const user = `'${name}'@'127.0.0.1'`;
    await sql(`CREATE USER ${user}`, `GRANT SELECT, INSERT ON jars TO ${user}`);
    try {
      const app = connect();
      app.addHook(
        'beforeConnect',
        (config) =>
          void Object.assign(config, { username: name, password: null, host: new URL(url).hostname }),
      );
      const clean = stopLater(trackCreated(app));
      await app.query(`INSERT INTO jars (label) VALUES ('a')`);
      expect(await failureOf(clean())).toMatchObject({
        code: 'MISSING_PRIVILEGE',
        message: expect.stringContaining('"jars"'),
      });
      await sql(`GRANT DELETE ON jars TO ${user}`);
      await clean.stop();
      await unchanged();
    } finally {
      await admin('mysql').query(`DROP USER ${user}`);
    }
  });
}, isMysql);
