import { describe, expect, it } from 'vitest';
import { trackChanges } from '../../../src';
import { collectWarnings, onEachDatabase } from '../../support/databases';
import { ADD, asSuperuser, JARS, openWithRole, trackJars } from './support';

const LOG = 'CREATE TABLE log (line text)';
const NOTE = `INSERT INTO log VALUES ('a')`;
const SWITCHED_OFF = expect.stringMatching(/^DISABLE TRIGGER turned off .* so changes to "jars" may/);

const define = (name, body, returns = 'int') =>
  `CREATE FUNCTION ${name}() RETURNS ${returns} LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN ${body}; RETURN NULL; END $$`;
const switching = (action, table = 'jars') => `ALTER TABLE ${table} ${action} TRIGGER ALL`;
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

const forEachOfOurs = (action, first = '') => `DO $$ DECLARE name text; BEGIN ${first}
  FOR name IN SELECT tgname FROM pg_trigger WHERE tgrelid = 'jars'::regclass LOOP
    EXECUTE format('ALTER TABLE jars ${action} TRIGGER %I', name); END LOOP; END $$`;

/** The warning about DDL comes beside these. */
const ofTriggers = (warnings) => warnings.filter((message) => message.startsWith('DISABLE TRIGGER'));

onEachDatabase((target) => {
  const trackWith = (definitions, options) => trackJars(target, definitions, options);
  const countJars = async (sql) => (await sql('TABLE jars')).length;

  it.each([
    [[`DO 'BEGIN ${ADD_QUIETLY}; END'`]],
    [['SELECT add_quietly()']],
    [['COMMIT; SELECT add_quietly()']],
    [[`SELECT triggers_off(); ${ADD}; SELECT triggers_on()`]],
    [['SELECT triggers_off(); SELECT add_jar()']],
    [[`DO $$ BEGIN ${switching('DISABLE')}; EXECUTE format('SELECT %I()', 'add_' || 'jar'); END $$`]],
    [[forEachOfOurs('ENABLE ALWAYS', `${switching('DISABLE')}; ${ADD};`)]],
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

  it.each([
    [[switching('DISABLE'), ADD, switching('ENABLE')]],
    [[`-- while we insert\n${switching('DISABLE')}`, `${ADD}; ${switching('ENABLE')}`]],
    [[`DELETE FROM jars; ${switching('DISABLE')}`, ADD, `BEGIN; ${switching('ENABLE')}; COMMIT`]],
    [[forEachOfOurs('DISABLE'), ADD, forEachOfOurs('ENABLE')]],
    [
      [
        `${switching('DISABLE')}; ALTER TABLE orders ADD FOREIGN KEY (n) REFERENCES jars ON DELETE CASCADE`,
        ADD,
      ],
    ],
  ])(
    'undoes the writes, and does not warn of them, if none follows a switch in its text: %j',
    async (queries) => {
      const { db, sql, clean, warnings } = await trackWith(SWITCHES);
      for (const query of queries) await db.query(query);
      await clean();
      expect([await sql('SELECT size FROM jars'), ofTriggers(warnings)]).toEqual([[{ size: -1 }], []]);
    },
  );

  it('follows switches on several tables at once', async () => {
    const tables = ['t1', 't2', 't3', 't4'];
    const { db, sql, clean, warnings } = await trackWith(
      tables.map((name) => `CREATE TABLE ${name} (n int)`).join(';'),
    );
    const load = async (name) => {
      await db.query(switching('DISABLE', name));
      await db.query(`INSERT INTO ${name} VALUES (1)`);
      await db.query(switching('ENABLE', name));
    };
    await Promise.all(tables.map(load));
    await clean();
    const left = await sql(tables.map((name) => `TABLE ${name}`).join(' UNION '));
    expect([left, ofTriggers(warnings)]).toEqual([[], []]);
  });

  it.each([
    ['another instance has turned them on again', ({ connect }) => connect(), {}],
    ['a tracker that ignores the table cleans first', ({ db }) => db, { ignore: ['jars'] }],
  ])('warns also if %s', async (_, instanceOf, options) => {
    const database = await trackWith(SWITCHES);
    const { db, sql, clean, warnings, stopLater } = database;
    await db.query(ORDER);
    const other = instanceOf(database);
    const cleanOther = stopLater(trackChanges(other, options));
    await other.query(NOTE);
    await cleanOther();
    await clean();
    expect([await countJars(sql), warnings]).toEqual([2, [SWITCHED_OFF]]);
  });

  it("does not warn of another instance's switch that wrote nothing", async () => {
    const { db, connect, sql, clean, warnings, stopLater } = await trackWith(SWITCHES);
    const other = connect();
    const cleanOther = stopLater(trackChanges(other));
    await other.query(NOTE);
    for (const query of ['SELECT triggers_off()', ADD, 'SELECT triggers_on()']) await db.query(query);
    await cleanOther();
    await clean();
    expect([await countJars(sql), warnings]).toEqual([1, []]);
  });

  it('lets a transaction go on that has deferred checks pending on the table', async () => {
    const deferred = 'ALTER TABLE jars ADD FOREIGN KEY (size) REFERENCES jars INITIALLY DEFERRED NOT VALID';
    const finish = define('finish', `${switching('ENABLE')}; ${ADD}`);
    const { db, sql, clean, warnings } = await trackWith(`${SWITCHES}; ${deferred}; ${finish}`);
    await db.transaction(async (transaction) => {
      for (const query of ['SELECT finish()', NOTE]) await db.query(query, { transaction });
    });
    await clean();
    expect([await countJars(sql), await sql('TABLE log'), warnings]).toEqual([1, [], [SWITCHED_OFF]]);
  });

  describe('after another connection has switched them between tests', () => {
    const start = async () => {
      const database = await trackWith(`${SWITCHES}; ${define('add_late', 'INSERT INTO late VALUES (1)')}`);
      await database.db.query(NOTE);
      await database.clean();
      await database.sql(switching('DISABLE'), switching('ENABLE'));
      return database;
    };

    it('undoes what a function writes first', async () => {
      const { db, sql, clean, warnings } = await start();
      await sql('CREATE TABLE late (n int)');
      await db.query('SELECT add_late(), add_jar()');
      await clean();
      expect([await countJars(sql), await sql('TABLE late'), warnings]).toEqual([1, [], []]);
    });

    it('watches a new table although the first write has a role that may not', async () => {
      const { db, sql, clean, warnings } = await start();
      await sql('CREATE TABLE late (n int)');
      await db.transaction(async (transaction) => {
        for (const query of ['SET LOCAL ROLE pg_monitor', 'SELECT add_late()'])
          await db.query(query, { transaction });
      });
      await clean();
      expect([await sql('TABLE late'), warnings]).toEqual([[], []]);
    });

    it('lets a read-only transaction run a block', async () => {
      const { db, sql, clean, warnings } = await start();
      await sql('CREATE TABLE late (n int)');
      await db.transaction(async (transaction) => {
        for (const query of ['SET TRANSACTION READ ONLY', `DO 'BEGIN END'`])
          await db.query(query, { transaction });
      });
      await db.query('INSERT INTO late VALUES (1)');
      await clean();
      expect([await sql('TABLE late'), warnings]).toEqual([[], []]);
    });

    it("leaves no lock on the table in the app's transaction", async () => {
      const { db, sql, clean, warnings } = await start();
      await db.transaction(async (transaction) => {
        await db.query(NOTE, { transaction });
        await db.query(`SET LOCAL lock_timeout = '5s'; ${ADD}`);
      });
      await clean();
      expect([await countJars(sql), warnings]).toEqual([1, []]);
    });

    it('does not wait for the end of a transaction that is writing to the table', async () => {
      const { db, connect, sql, clean, warnings } = await start();
      const other = connect();
      const transaction = await other.transaction();
      await other.query(ADD, { transaction });
      await db.query(NOTE);
      await clean();
      await transaction.rollback();
      expect([await sql('TABLE log'), warnings]).toEqual([[], [SWITCHED_OFF]]);
    });
  });
}, asSuperuser);
