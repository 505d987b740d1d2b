import { describe, expect, it } from 'vitest';
import { trackChanges } from '../../../src';
import { collectWarnings, onEachDatabase } from '../../support/databases';
import { ADD, asSuperuser, JARS, openWith, openWithRole } from './support';

const LOG = 'CREATE TABLE log (line text)';
const NOTE = `INSERT INTO log VALUES ('a')`;
const SWITCHED_OFF = expect.stringMatching(/^DISABLE TRIGGER turned off .* so changes to "jars" may/);

const define = (name, body, returns = 'int') =>
  `CREATE FUNCTION ${name}() RETURNS ${returns} LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN ${body}; RETURN NULL; END $$`;
const switching = (action) => `ALTER TABLE jars ${action} TRIGGER ALL`;
const ADD_QUIETLY = `${switching('DISABLE')}; ${ADD}; ${switching('ENABLE')}`;
const SWITCHES = [
  LOG,
  'CREATE TABLE orders (n int)',
  define('triggers_off', `EXECUTE format('${switching('%s')}', 'DISABLE')`),
  define('triggers_on', switching('ENABLE')),
  define('add_jar', ADD),
  define('empty_quietly', `${switching('DISABLE')}; TRUNCATE jars; ${switching('ENABLE')}`),
  define('add_quietly', ADD_QUIETLY),
  define('fill_order', ADD_QUIETLY, 'trigger'),
  'CREATE TRIGGER fill AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION fill_order()',
].join('; ');
const ORDER = 'INSERT INTO orders VALUES (1)';

onEachDatabase((target) => {
  const trackWith = async (definitions, options) => {
    const warnings = collectWarnings();
    const { db, sql, stopLater } = await openWith(target, JARS, definitions);
    return { db, sql, warnings, clean: stopLater(trackChanges(db, options)) };
  };
  const archiver = (name) =>
    `CREATE FUNCTION ${name}() RETURNS int LANGUAGE plpgsql AS 'BEGIN CREATE TABLE archive AS SELECT * FROM jars; RETURN 1; END'`;

  it.each([
    'SELECT archives()',
    'BEGIN; SELECT archives(); COMMIT',
    'COMMIT; SELECT archives()',
    'SELECT archives(); DROP FUNCTION archives',
    'SELECT archives(); COMMIT; SELECT 1 / 0',
    'INSERT INTO jars (size) VALUES (archives())',
    `${archiver('late')}; SELECT late(); DROP FUNCTION late`,
    `CREATE FUNCTION late() RETURNS int LANGUAGE sql AS 'SELECT archives()'; SELECT late()`,
  ])('warns of a function that makes and fills a table: %s', async (query) => {
    const { db, sql, clean, warnings } = await trackWith(archiver('archives'));
    await db.query(query).catch((error) => expect(error.message).toBe('division by zero'));
    await clean();
    expect(await sql('SELECT size FROM archive')).toEqual([{ size: -1 }]);
    const expected = query.startsWith('INSERT')
      ? /rows stay in "archive"/
      : /does not undo DDL.*(archives|late)\(\)/;
    expect(warnings).toContainEqual(expect.stringMatching(expected));
  });

  it.each([
    'SELECT archives(); SELECT 1 / 0',
    `${archiver('late')}; SELECT abs(1)`,
    'BEGIN; INSERT INTO jars (size) VALUES (archives()); ROLLBACK',
  ])('is silent if no such function has left a table: %s', async (query) => {
    const { db, clean, warnings } = await trackWith(archiver('archives'));
    await db.query(query).catch((error) => expect(error.message).toBe('division by zero'));
    await clean();
    expect(warnings).toEqual([]);
  });

  describe('with a trigger that makes tables on demand', () => {
    const ROUTING = `CREATE TABLE log (line text);
      CREATE FUNCTION route() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        EXECUTE format('CREATE TABLE IF NOT EXISTS jars_%1$s (size int); INSERT INTO jars_%1$s VALUES (%1$s)', NEW.size);
        RETURN NULL; END $$;
      CREATE TRIGGER route BEFORE INSERT ON jars FOR EACH ROW EXECUTE FUNCTION route()`;

    it.each([
      [[ADD]],
      [[ADD, `INSERT INTO log VALUES ('a')`, ADD]],
      [[ADD, 'CREATE TABLE IF NOT EXISTS log (line text)', ADD]],
      [[`DO 'BEGIN ${ADD}; END'`]],
    ])('warns of the first row, and undoes the later ones: %j', async (queries) => {
      const { db, sql, clean, warnings } = await trackWith(ROUTING);
      for (let test = 0; test < 2; test++) {
        for (const query of queries) await db.query(query);
        await clean();
        expect(await sql('SELECT * FROM jars_1')).toEqual([{ size: 1 }]);
        expect(warnings).toEqual([expect.stringContaining('its first rows stay in "jars_1"')]);
      }
    });

    it('is silent about a table that another connection has made, empty or between tests', async () => {
      const { db, sql, clean, warnings } = await trackWith(ROUTING);
      await db.query(`INSERT INTO log VALUES ('a')`);
      await sql('CREATE TABLE empty (n int)');
      await db.query('INSERT INTO empty VALUES (1)');
      await clean();
      await sql('CREATE TABLE seeded AS SELECT 1');
      const transaction = await db.transaction();
      await db.query(`INSERT INTO log VALUES ('a')`, { transaction });
      await transaction.rollback();
      await clean();
      expect(warnings).toEqual([]);
    });

    it('is silent about a table that is ignored or rolled back', async () => {
      const { db, clean, warnings } = await trackWith(ROUTING, { ignore: ['jars_1'] });
      await db.query(ADD);
      const transaction = await db.transaction();
      await db.query('INSERT INTO jars (size) VALUES (2)', { transaction });
      await db.query(`INSERT INTO log VALUES ('a')`, { transaction });
      await transaction.rollback();
      await clean();
      expect(warnings).toEqual([]);
    });
  });

  describe('with code that turns all triggers off', () => {
    const countJars = async (sql) => (await sql('TABLE jars')).length;

    it.each([
      [[`DO 'BEGIN ${ADD_QUIETLY}; END'`]],
      [['SELECT add_quietly()']],
      [['COMMIT; SELECT add_quietly()']],
      [[`SELECT triggers_off(); ${ADD}; SELECT triggers_on()`]],
      [['SELECT triggers_off(); SELECT add_jar()']],
      [[ORDER]],
      [[ORDER, ADD]],
      [[ORDER, 'CREATE TABLE IF NOT EXISTS log (line text)']],
      [[`DO 'BEGIN ${ORDER}; END'`]],
      [['INSERT INTO log VALUES (add_quietly())']],
      [['INSERT INTO log VALUES (triggers_off())', `DO 'BEGIN END'`, ORDER]],
    ])('warns once of the row that stays, and undoes the next test: %j', async (queries) => {
      const { db, sql, clean, warnings } = await trackWith(SWITCHES);
      for (const query of queries) await db.query(query);
      await clean();
      expect([await countJars(sql), warnings]).toEqual([2, [SWITCHED_OFF]]);
      await db.query(`SET LOCAL session_replication_role = replica; ${ADD}`);
      await clean();
      expect([await countJars(sql), warnings]).toEqual([2, [SWITCHED_OFF]]);
    });

    it('warns of the rows that it has emptied a table of', async () => {
      const { db, sql, clean, warnings } = await trackWith(SWITCHES);
      await db.query('SELECT empty_quietly()');
      await clean();
      expect([await countJars(sql), warnings]).toEqual([0, [SWITCHED_OFF]]);
    });

    it('is silent about code that turns off only a trigger of its own', async () => {
      const byName = (action) => `ALTER TABLE orders ${action} TRIGGER fill`;
      const order = define('order_quietly', `${byName('DISABLE')}; ${ORDER}; ${byName('ENABLE')}`);
      const { db, sql, clean, warnings } = await trackWith(`${SWITCHES}; ${order}`);
      await db.query('SELECT order_quietly()');
      await clean();
      expect([await sql('TABLE orders'), warnings]).toEqual([[], []]);
    });

    it('undoes the writes between a call that turns them off and one that turns them on', async () => {
      const { db, sql, clean, warnings } = await trackWith(SWITCHES);
      for (let test = 0; test < 2; test++) {
        for (const query of [ADD, 'SELECT triggers_off()', ADD, 'SELECT triggers_on()', ADD])
          await db.query(query);
        await clean();
      }
      expect([await countJars(sql), warnings]).toEqual([1, []]);
    });

    it.each(['DISABLE', 'ENABLE'])(
      'is not misled by a %s from another connection between tests',
      async (action) => {
        const { db, sql, clean, warnings } = await trackWith(SWITCHES);
        for (let test = 0; test < 3; test++) {
          await db.query(ADD);
          await clean();
          await sql(switching(action));
        }
        expect([await countJars(sql), warnings]).toEqual([1, []]);
      },
    );

    it('warns if another connection does so during the test', async () => {
      const { db, sql, clean, warnings } = await trackWith(LOG);
      await db.query(ADD);
      await sql(switching('DISABLE'));
      await db.query(ADD);
      await sql(switching('ENABLE'));
      await clean();
      expect([await countJars(sql), warnings]).toEqual([2, [SWITCHED_OFF]]);
    });

    it('is silent if that is rolled back, or the table is ignored', async () => {
      const { db, clean, warnings } = await trackWith(SWITCHES);
      const transaction = await db.transaction();
      for (const query of [ORDER, NOTE]) await db.query(query, { transaction });
      await transaction.rollback();
      await clean.stop();
      const ignoring = trackChanges(db, { ignore: ['jars'] });
      await db.query(ORDER);
      await ignoring.stop();
      expect(warnings).toEqual([]);
    });

    it('tells it from the usual state where the role owns no table', async () => {
      const warnings = collectWarnings();
      const rights = 'GRANT ALL ON jars, log, orders, jars_id_seq TO $APP';
      const { app, sql } = await openWithRole(target, JARS, SWITCHES, rights);
      const clean = trackChanges(app);
      const seen = [];
      for (const query of [ADD, ORDER, ADD, ORDER]) {
        await app.query(query);
        await clean();
        seen.push([await countJars(sql), warnings.length]);
      }
      expect(seen).toEqual([
        [1, 0],
        [2, 1],
        [2, 1],
        [3, 2],
      ]);
      expect(warnings).toEqual([SWITCHED_OFF, SWITCHED_OFF]);
    });
  });
}, asSuperuser);
