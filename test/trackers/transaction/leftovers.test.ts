import { describe, expect, it } from 'vitest';
import { withRollback } from '../../../src';
import { collectWarnings, failureOf, isMysql, isSqlite, onEachDatabase } from '../../support/databases';
import { notOwner, open } from './support';

const TEMPORARY = {
  make: ['CREATE TEMPORARY TABLE scratch (n int)', 'INSERT INTO scratch VALUES (1)'],
  read: 'SELECT n FROM scratch',
};
const LOCKS = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";

/** What a test can leave on its connection, and a query whose answer or failure shows it. */
const LEFTOVERS = {
  postgres: [
    TEMPORARY,
    { make: ["SET work_mem = '7MB'"], read: "SELECT current_setting('work_mem')" },
    { make: ['PREPARE seven AS SELECT 7'], read: 'EXECUTE seven' },
    {
      make: ['SELECT pg_advisory_lock(-5), pg_advisory_lock(-5), pg_try_advisory_lock_shared(-1, 2)'],
      read: LOCKS,
    },
    { make: ['SELECT pg_advisory_xact_lock(3), lock_it()'], read: LOCKS },
    { make: ['SELECT * FROM locking'], read: LOCKS },
  ],
  mysql: [
    TEMPORARY,
    {
      make: ['CREATE TEMPORARY TABLE fast (n int) ENGINE = MEMORY', 'INSERT INTO fast VALUES (1)'],
      read: 'SELECT n FROM fast',
    },
    { make: ['SET foreign_key_checks = 0'], read: 'SELECT @@foreign_key_checks' },
    {
      make: ["SET @@session.sql_mode = '', SESSION time_zone = '+03:00'"],
      read: 'SELECT concat(@@sql_mode, @@time_zone)',
    },
    { make: ['SET timestamp = 1000'], read: 'SELECT year(now()) > 2000' },
    { make: ['SET NAMES latin1'], read: 'SELECT concat(@@character_set_client, @@collation_connection)' },
    { make: ["SET @tenant = 'north'"], read: 'SELECT CAST(@tenant AS CHAR)' },
    { make: ['SELECT @counter := 1'], read: 'SELECT CAST(@counter AS CHAR)' },
    { make: ['USE information_schema'], read: 'SELECT database()' },
    { make: ["PREPARE seven FROM 'SELECT 7'"], read: 'EXECUTE seven' },
    {
      make: ["SELECT GET_LOCK('$NAME', 0)", "SELECT GET_LOCK('$NAME', 0)"],
      read: "SELECT IS_FREE_LOCK('$NAME')",
    },
    { make: ['SELECT GET_LOCK(database(), 0)'], read: 'SELECT IS_FREE_LOCK(database())' },
    { make: ['CALL stage()'], read: 'SELECT count(*) FROM staged' },
    { make: ['INSERT INTO lids VALUES ()'], read: 'SELECT CAST(LAST_INSERT_ID() AS CHAR)' },
    { make: ['INSERT INTO lids VALUES ()'], read: 'SELECT CAST(@labels AS CHAR)' },
    { make: ['INSERT INTO lids VALUES (), ()'], read: "SELECT IS_FREE_LOCK(concat(database(), '.labels'))" },
    { make: ['SELECT shorten()'], read: 'SELECT @@group_concat_max_len' },
    { make: ['SELECT * FROM shortening'], read: 'SELECT @@group_concat_max_len' },
    { make: ['SET sql_select_limit = 0', 'USE information_schema'], read: 'SELECT database() LIMIT 1' },
  ],
  sqlite: [
    TEMPORARY,
    { make: ['PRAGMA recursive_triggers = ON'], read: 'SELECT * FROM pragma_recursive_triggers' },
    { make: ['PRAGMA busy_timeout(7)'], read: 'SELECT * FROM pragma_busy_timeout' },
    { make: ['PRAGMA case_sensitive_like = 1'], read: "SELECT 'a' LIKE 'A'" },
    { make: ['PRAGMA query_only = 1'], read: 'SELECT * FROM pragma_query_only' },
    { make: ["ATTACH ':memory:' AS other"], read: 'SELECT count(*) FROM pragma_database_list WHERE seq > 1' },
  ],
};

const ROUTINES = {
  postgres: [
    'CREATE FUNCTION lock_it() RETURNS void LANGUAGE sql AS $$ SELECT pg_advisory_lock(4) $$',
    'CREATE VIEW locking AS SELECT lock_it()::text',
  ],
  mysql: [
    'CREATE PROCEDURE stage() BEGIN DECLARE n int; SET n = 1; CREATE TEMPORARY TABLE staged (n int); END',
    'CREATE TABLE lids (id int AUTO_INCREMENT PRIMARY KEY)',
    'CREATE TABLE labels (id int)',
    'CREATE TRIGGER label AFTER INSERT ON lids FOR EACH ROW INSERT INTO labels VALUES (NEW.id)',
    `CREATE TRIGGER note AFTER INSERT ON labels FOR EACH ROW
      BEGIN SET @labels = NEW.id; DO GET_LOCK(concat(database(), '.labels'), 0); END`,
    'CREATE FUNCTION shorten() RETURNS int NO SQL BEGIN SET SESSION group_concat_max_len = 77; RETURN 1; END',
    'CREATE VIEW shortening AS SELECT shorten() AS n',
  ],
  sqlite: [],
};

onEachDatabase((target) => {
  const prepare = async () => {
    const database = await open(target, ['CREATE TABLE jars (id int)', ...ROUTINES[target.family]]);
    const named = (sql) => sql.replace('$NAME', database.name);
    return {
      ...database,
      leave: ({ make }) => database.each(...make.map(named)),
      look: ({ read }) =>
        database.value(named(read)).then(
          (value) => [read, value],
          () => [read, 'fails'],
        ),
    };
  };

  describe('nothing reaches the next test', () => {
    it.each(['clean', 'clean above a kept layer', 'withRollback', 'withRollback under the tracker'])(
      'after %s',
      async (how) => {
        const warnings = collectWarnings();
        const { db, raw, leave, look, track } = await prepare();
        const clean = how === 'withRollback' ? undefined : track();
        if (how.includes('kept')) await raw('INSERT INTO jars VALUES (1)').then(clean.keep);
        const inTest = (work) => (how.startsWith('clean') ? work().then(clean) : withRollback(db, work));
        for (const leftover of LEFTOVERS[target.family]) {
          const before = await look(leftover);
          await inTest(async () => {
            await leave(leftover);
            expect(await look(leftover)).not.toEqual(before);
          });
          expect(await look(leftover)).toEqual(before);
        }
        expect(warnings).toEqual([]);
      },
    );
  });

  it('leaves what a kept layer has made until that is undone', async () => {
    const { leave, look, track } = await prepare();
    const clean = track();
    for (const leftover of LEFTOVERS[target.family]) {
      const before = await look(leftover);
      await leave(leftover);
      const kept = await look(leftover);
      const undo = await clean.keep();
      if (/^(SET (?!timestamp)|PRAGMA)|advisory/.test(leftover.make[0])) await leave(leftover);
      await clean();
      expect(await look(leftover)).toEqual(kept);
      await undo();
      expect(await look(leftover)).toEqual(before);
    }
  });

  it.runIf(!isSqlite(target))(
    "does not repeat after the app's rollback what that has not undone",
    async () => {
      const { db, raw, leave, track } = await prepare();
      const clean = track();
      const transaction = await db.transaction();
      await raw('INSERT INTO jars VALUES (1)', { transaction });
      for (const leftover of LEFTOVERS[target.family].filter(({ make }) => /^(CREATE|PREPARE)/.test(make[0])))
        await leave(leftover);
      await transaction.rollback();
      await expect(clean()).resolves.toBeUndefined();
    },
  );

  it.runIf(target.family === 'postgres').each([false, true])(
    'forgets currval, with a kept layer: %s',
    async (keeps) => {
      const { raw, track } = await open(target, ['CREATE TABLE lids (id serial)']);
      const clean = track();
      if (keeps) await raw('INSERT INTO lids VALUES (100)').then(clean.keep);
      await raw('INSERT INTO lids DEFAULT VALUES');
      await clean();
      expect((await failureOf(raw('SELECT lastval()'))).parent.code).toBe('55000');
    },
  );

  it.runIf(isMysql(target))('takes a new connection after dynamic SQL, and only then', async () => {
    const { raw, each, value, track } = await prepare();
    const clean = track();
    const id = await value('SELECT connection_id()');
    await each('CALL stage()', 'SET @a = 1', 'CREATE TEMPORARY TABLE IF NOT EXISTS staged (n int)');
    await clean();
    expect(await value('SELECT connection_id()')).toBe(id);
    await each("PREPARE make FROM 'CREATE TEMPORARY TABLE hidden (n int)'", 'EXECUTE make');
    await clean();
    expect((await failureOf(raw('SELECT * FROM hidden'))).parent.errno).toBe(1146);
  });

  it.runIf(isSqlite(target))('detaches only what the test has left attached', async () => {
    const warnings = collectWarnings();
    const { raw, each, column, track } = await prepare();
    await raw("ATTACH ':memory:' AS standing");
    const clean = track();
    await each("ATTACH ':memory:' AS other", 'DETACH other');
    await failureOf(raw("ATTACH ':memory:' AS standing"));
    await failureOf(raw('ATTACH missing() AS failed'));
    await clean.stop();
    expect(await column('SELECT name FROM pragma_database_list WHERE seq > 1')).toEqual(['standing']);
    expect(warnings).toEqual([]);
  });

  it.runIf(isSqlite(target))('detaches a database that was written to once it can', async () => {
    const { raw, each, column, track } = await prepare();
    const clean = track();
    await raw('INSERT INTO jars VALUES (1)').then(clean.keep);
    await each("ATTACH ':memory:' AS other", 'CREATE TABLE other.lids (id int)');
    await clean();
    await clean.stop();
    expect(await column('SELECT name FROM pragma_database_list WHERE seq > 1')).toEqual([]);
  });
}, notOwner);
