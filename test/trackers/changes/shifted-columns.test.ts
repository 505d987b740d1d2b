import { expect, it } from 'vitest';
import { trackChanges } from '../../../src';
import {
  collectWarnings,
  isOldSqlite,
  isPostgres,
  onEachDatabase,
  onePerFamily,
} from '../../support/databases';
import { openWith } from './support';

const JARS = [
  'CREATE TABLE jars (shelf int, id int PRIMARY KEY, size int)',
  'INSERT INTO jars VALUES (0, 1, 0)',
];
const DROP = 'ALTER TABLE jars DROP COLUMN shelf';
const ADD = 'ALTER TABLE jars ADD COLUMN lid int';

onEachDatabase((target) => {
  /** The new row's shelf is the existing row's id. */
  const start = async (...more) => {
    collectWarnings();
    const database = await openWith(target, ...JARS, ...more);
    const clean = database.stopLater(trackChanges(database.db));
    await database.db.query('INSERT INTO jars VALUES (1, 5, 0)');
    const ids = async () => (await database.sql('SELECT id FROM jars ORDER BY id')).map(({ id }) => id);
    return { ...database, clean, ids };
  };

  it.runIf(isPostgres(target)).each([
    ['nothing else', ({ sql }) => sql(DROP, ADD)],
    ['the other half sent by the test', ({ db, sql }) => sql(DROP).then(() => db.query(ADD))],
    [
      'more DDL',
      ({ db, sql }) => sql(DROP, ADD).then(() => db.query('ALTER TABLE jars ADD COLUMN label text')),
    ],
    [
      'writes in the same text',
      ({ db }) =>
        db.query(`${DROP}; ${ADD}; INSERT INTO jars VALUES (6, 1, 0); DELETE FROM jars WHERE id = 6`),
    ],
    ['keep()', ({ sql, clean }) => sql(DROP, ADD).then(clean.keep)],
    ['another tracker', ({ db, sql }) => sql(DROP, ADD).then(() => trackChanges(db).stop())],
  ])('removes no row after a column was swapped where it could not follow, with %s', async (_, alter) => {
    const test = await start();
    await alter(test);
    for (let attempt = 0; attempt < 2; attempt++)
      await expect(test.clean.stop()).rejects.toMatchObject({ code: 'CANNOT_UNDO' });
    expect(await test.ids()).toEqual([1, 5]);
    await test.sql('DELETE FROM sequelize_tidy.sequelize_tidy_journal');
  });

  it.skipIf(isOldSqlite(target))('tells the rows apart after the test has swapped a column', async () => {
    const { db, clean, ids } = await start();
    for (const query of [DROP, ADD, 'INSERT INTO jars VALUES (6, 1, 1)']) await db.query(query);
    await clean();
    expect(await ids()).toEqual([1]);
  });

  it.runIf(isPostgres(target))(
    'goes by whether a write came before or after the swap in its text',
    async () => {
      const { db, clean, ids } = await start();
      await clean();
      await db.query(`${DROP}; ${ADD}; INSERT INTO jars VALUES (6, 1, 1)`);
      await clean();
      await db.query('ALTER TABLE jars DROP CONSTRAINT jars_pkey, ADD PRIMARY KEY (size)');
      await db.query('INSERT INTO jars VALUES (0, 7, 7); ALTER TABLE jars DROP id, ADD id int');
      await expect(clean()).rejects.toMatchObject({ code: 'CANNOT_UNDO' });
      await clean.forget();
      expect(await ids()).toHaveLength(2);
    },
  );

  it.runIf(isPostgres(target))('removes new rows after a swap that has not moved the key', async () => {
    const { sql, clean, ids } = await start();
    await sql('ALTER TABLE jars DROP COLUMN size', ADD);
    await clean();
    expect(await ids()).toEqual([1]);
  });

  it.runIf(isPostgres(target))(
    'tells them apart after a function has swapped one, in a transaction',
    async () => {
      const { db, clean, ids } = await start(
        `CREATE FUNCTION migrate() RETURNS void LANGUAGE plpgsql AS $$ BEGIN ${DROP}; ${ADD}; EXCEPTION WHEN duplicate_column THEN END $$`,
      );
      await db.transaction((transaction) => db.query('SELECT migrate()', { transaction }));
      await clean();
      expect(await ids()).toEqual([1]);
    },
  );

  it.skipIf(isOldSqlite(target))(
    'tells them apart after another connection has swapped one between tests',
    async () => {
      const { db, sql, clean, ids } = await start();
      await clean();
      await sql(DROP, ADD);
      await db.query('INSERT INTO jars VALUES (6, 1, 1)');
      await clean();
      expect(await ids()).toEqual([1]);
    },
  );

  it.each(['own', 'all'])(
    'follows a migration that another connection runs between tests, with %s',
    async (connections) => {
      const warnings = collectWarnings();
      const { db, sql, remember, stopLater } = await openWith(target, ...JARS);
      const clean = stopLater(trackChanges(db, { connections }));
      await db.query('UPDATE jars SET size = 1');
      await clean();
      await sql(`${ADD} DEFAULT 7`, 'CREATE TABLE lids (id int PRIMARY KEY)');
      const unchanged = await remember();
      for (const query of ['UPDATE jars SET lid = 2', 'INSERT INTO lids VALUES (1)']) await db.query(query);
      await clean();
      await unchanged();
      expect(warnings).toEqual([]);
    },
  );
}, onePerFamily);
