import { expect, it } from 'vitest';
import { trackChanges } from '../../../src';
import {
  failureOf,
  isMariadb,
  isMysql,
  isPostgres,
  isSqlite,
  onEachDatabase,
  onePerFamily,
} from '../../support/databases';
import { openJars, storedFunction, trigger } from './support';

const LOG = `INSERT INTO log VALUES ('x')`;
const QUOTED = LOG.replaceAll("'", "''");

/** Statements that leave a row in a table, each with what the warning must name. */
const WRITING = {
  sqlite: [['CREATE TABLE copy AS SELECT * FROM jars', 'copy']],
  postgres: [
    [`PREPARE p AS ${LOG}; EXECUTE p`, 'log'],
    [`EXPLAIN (ANALYZE) ${LOG}`, 'log'],
    [`DO $$ BEGIN EXECUTE 'INS' || 'ERT INTO log VALUES (1)'; END $$`, 'DO'],
    [`DO 'BEGIN ${QUOTED}; END'`, 'log'],
    ['DO $$ BEGIN PERFORM writes(); END $$', 'log'],
    ['CREATE TABLE copy AS SELECT * FROM jars', 'copy'],
    ['SELECT * INTO copy FROM jars', 'copy'],
    ['SELECT public.calls_writes()', 'log'],
    ['SELECT * FROM jars, LATERAL (SELECT 1 FROM writing_view) v', 'log'],
    ['(SELECT writes())', 'log'],
    ['WITH a AS (SELECT writes()) SELECT * FROM a', 'log'],
    [`INSERT INTO jars (size) VALUES (writes())`, 'log'],
    ['REFRESH MATERIALIZED VIEW writing_matview', 'log'],
    ['INSERT INTO checked VALUES (1)', 'log'],
    ['INSERT INTO defaulted (id) VALUES (1)', 'log'],
  ],
  mysql: [
    ['CREATE TABLE copy SELECT * FROM jars', 'copy'],
    ['SELECT calls_writes()', 'log'],
    ['DO writes()', 'log'],
    ['SET @a = writes()', 'log'],
    ['SELECT * FROM writing_view', 'log'],
    [`INSERT INTO jars (size) VALUES (writes())`, 'log'],
    [`/*!50000 ${LOG} */`, 'log'],
  ],
  mariadb: [
    [`EXECUTE IMMEDIATE '${QUOTED}'`, 'log'],
    [`EXECUTE IMMEDIATE concat('INS', 'ERT INTO log VALUES (1)')`, 'EXECUTE'],
    [`BEGIN NOT ATOMIC DECLARE n int; ${LOG}; END`, 'log'],
    [`IF 1 THEN SET @a = 1; ${LOG}; END IF`, 'log'],
    [`FOR i IN 1..1 DO ${LOG}; END FOR`, 'log'],
    [`SET STATEMENT max_statement_time = 9 FOR ${LOG}`, 'log'],
    [`ANALYZE ${LOG}`, 'log'],
    [`/*M!100100 ${LOG} */`, 'log'],
    ['SET STATEMENT max_statement_time = 9 FOR CREATE TABLE copy AS SELECT * FROM jars', 'copy'],
    [`EXECUTE IMMEDIATE 'CREATE TABLE copy VALUES (1)'`, 'copy'],
    [`BEGIN NOT ATOMIC SET STATEMENT max_statement_time = 9 FOR ${LOG}; END`, 'log'],
  ],
};

const HARMLESS = {
  sqlite: [
    'PRAGMA user_version = 1',
    'ANALYZE',
    `EXPLAIN ${LOG}`,
    `SELECT replace(label, 'a', 'b') FROM jars`,
  ],
  postgres: [
    `EXPLAIN ${LOG}`,
    `PREPARE unused AS ${LOG}`,
    'PREPARE q AS SELECT 1; EXECUTE q',
    `DO 'BEGIN CREATE TYPE mood AS ENUM (''ok''); EXCEPTION WHEN duplicate_object THEN null; END'`,
    'SELECT only_reads(), pg_advisory_xact_lock(1), md5(label) FROM jars FOR UPDATE',
    'SELECT * FROM writing_matview',
    'CREATE TEMP TABLE scratch AS SELECT * FROM jars',
    'CREATE TABLE empty AS SELECT * FROM jars WITH NO DATA',
    `SET application_name = 'INSERT INTO log'`,
    `/* a /* ${LOG} */ ${LOG} */ SELECT 1`,
    'COPY (SELECT 1 WHERE false) TO STDOUT',
  ],
  mysql: [
    `EXPLAIN ${LOG}`,

    'SELECT only_reads(), md5(label) FROM jars FOR UPDATE',
    'SET @a = 1',
    'ANALYZE TABLE jars',
    `-- ${LOG}\nSELECT 1`,
  ],
  mariadb: [`EXECUTE IMMEDIATE 'SELECT 1'`],
};

onEachDatabase((target) => {
  const here = (lists) => [...lists[target.family], ...(isMariadb(target) ? lists.mariadb : [])];
  const routines = isSqlite(target)
    ? []
    : [
        storedFunction(target, 'writes', LOG),
        storedFunction(target, 'calls_writes', 'IF writes() = 0 THEN RETURN 0; END IF'),
        storedFunction(target, 'only_reads', 'IF (SELECT count(*) FROM log) < 0 THEN RETURN 0; END IF'),
        'CREATE VIEW writing_view AS SELECT writes() AS n',
        ...(isPostgres(target)
          ? [
              'CREATE MATERIALIZED VIEW writing_matview AS SELECT writes() WITH NO DATA',
              'CREATE TABLE checked (id int PRIMARY KEY CHECK (writes() = 1))',
              'CREATE TABLE defaulted (id int PRIMARY KEY, n int DEFAULT writes())',
              `ALTER FUNCTION writes SET search_path = public`,
            ]
          : []),
      ];

  it('reports each statement that writes where it cannot be followed', async () => {
    const { db, sql, clean } = await openJars(target, routines, { onUntracked: 'throw' });
    for (const [statement, name] of here(WRITING)) {
      await db
        .query(statement, { type: 'RAW', raw: true })
        .catch((error) => expect(error, statement).toBeInstanceOf(TypeError));
      const error = await clean().catch((thrown) => thrown);
      expect(error, statement).toMatchObject({
        code: 'UNTRACKED_ROWS',
        message: expect.stringContaining(`"${name}"`),
      });
      expect(await sql(`SELECT * FROM ${name === 'copy' ? 'copy' : 'log'}`), statement).not.toEqual([]);
      await sql('DELETE FROM log', 'DROP TABLE IF EXISTS copy');
    }
  });

  it('is silent about statements that write nothing', async () => {
    const refresh = isPostgres(target) ? ['REFRESH MATERIALIZED VIEW writing_matview'] : [];
    const { db, clean, warnings } = await openJars(target, [...routines, ...refresh]);
    for (const statement of here(HARMLESS)) await db.query(statement);
    await clean();
    expect(warnings).toEqual([]);
  });

  it.runIf(!isSqlite(target))(
    'knows a function that another connection has made or changed since',
    async () => {
      const { raw, sql, clean } = await openJars(target, routines, { onUntracked: 'throw' });
      await raw('SELECT only_reads()');
      await sql(storedFunction(target, 'later', LOG));
      await raw('SELECT later()');
      expect((await failureOf(clean())).message).toMatch(/function "later".*"log"/);
      await sql('DROP FUNCTION only_reads', storedFunction(target, 'only_reads', LOG));
      await raw('SELECT only_reads()');
      expect((await failureOf(clean())).message).toMatch(/function "only_reads".*"log"/);
    },
  );

  it.each([
    ['INSERT', []],
    ['DELETE', []],
    ['UPDATE', [`UPDATE jars SET size = 2 WHERE label = 'a'`]],
  ])('reports a trigger on %s that writes elsewhere, once', async (event, more) => {
    const { raw, clean, warnings, labels } = await openJars(
      target,
      trigger(target, 'audit', `AFTER ${event}`, 'jars', LOG),
    );
    for (let test = 0; test < 2; test++) {
      for (const statement of [`INSERT INTO jars (label) VALUES ('a')`, ...more]) await raw(statement);
      await clean();
    }
    expect(warnings).toEqual([expect.stringMatching(/^The trigger "audit" on "jars".*"log"/)]);
    expect(await labels()).toEqual(['old']);
  });

  it('reports a trigger that another connection has added since the last test', async () => {
    const { raw, sql, clean, warnings } = await openJars(target);
    await raw(`INSERT INTO jars (label) VALUES ('a')`);
    await clean();
    await sql(...trigger(target, 'audit', 'AFTER INSERT', 'jars', LOG));
    await raw(`INSERT INTO jars (label) VALUES ('a')`);
    await clean();
    expect(warnings).toEqual([expect.stringContaining('"log"')]);
  });

  const mayNotBePreceded = {
    sqlite: [],
    postgres: [
      'COMMIT; SELECT writes()',
      'ROLLBACK; INSERT INTO jars (size) VALUES (writes())',
      'COMMIT; SELECT writes(); COMMIT; SELECT 1 / 0',
    ],
    mysql: [
      'SELECT FOUND_ROWS(), writes()',
      'INSERT INTO jars (size) VALUES (FOUND_ROWS() + writes())',
      `UPDATE jars SET size = writes() WHERE label <> 'FOUND_ROWS()'`,
    ],
  }[target.family];

  it.each(mayNotBePreceded)('reports a function that is first called in: %s', async (query) => {
    const { db, sql, clean, warnings } = await openJars(target);
    await db.authenticate();
    await sql(storedFunction(target, 'writes', LOG));
    await db.query(query).catch((error) => expect(error.message).toBe('division by zero'));
    await clean();
    expect(warnings).toContainEqual(expect.stringContaining('"log"'));
  });

  it.runIf(isPostgres(target)).each(['rollback', 'forget'])(
    'is silent about such a function after a %s',
    async (how) => {
      const { db, clean, warnings } = await openJars(target, [storedFunction(target, 'writes', LOG)]);
      const transaction = await db.transaction();
      await db.query('SAVEPOINT a; SELECT writes()', { transaction });
      await (how === 'rollback' ? transaction.rollback() : transaction.commit().then(clean.forget));
      await clean();
      expect(warnings).toEqual([]);
    },
  );

  it.skipIf(isSqlite(target))(
    'needs no connection to clean after a transaction has only set its level',
    async () => {
      const { db, clean } = await openJars(target, [], { timeout: 200 }, { pool: { max: 1 } });
      const transaction = await db.transaction({ isolationLevel: 'READ COMMITTED' });
      await expect(clean().finally(() => transaction.commit())).resolves.toBeUndefined();
    },
  );

  it.runIf(isPostgres(target))('reports a function that one text makes, calls and drops', async () => {
    const { db, clean, warnings } = await openJars(target, [storedFunction(target, 'harmless', 'PERFORM 1')]);
    await db.query('SELECT harmless(); DROP FUNCTION harmless');
    await db.query(`${storedFunction(target, 'brief', LOG)}; SELECT brief(); DROP FUNCTION brief`);
    await clean();
    expect(warnings).toEqual([expect.stringContaining('"brief", a function that the same text drops')]);
  });

  it('is silent about a trigger that sets its own row, or writes to an ignored table', async () => {
    const ownRow = {
      postgres: ['BEFORE INSERT', 'NEW.size := 7'],
      mysql: ['BEFORE INSERT', 'SET NEW.size = 7'],
      sqlite: ['AFTER INSERT', 'UPDATE jars SET size = 7 WHERE id = NEW.id'],
    }[target.family];
    const triggers = [
      ...trigger(target, 'own', ownRow[0], 'jars', ownRow[1]),
      ...trigger(target, 'audit', 'AFTER DELETE', 'jars', LOG),
    ];
    const { raw, sql, clean, warnings, labels } = await openJars(target, triggers, { ignore: ['log'] });
    await raw(`INSERT INTO jars (label) VALUES ('a')`);
    expect(await sql(`SELECT size FROM jars WHERE label = 'a'`)).toEqual([{ size: 7 }]);
    await clean();
    expect([warnings, await labels()]).toEqual([[], ['old']]);
  });

  it('follows a trigger that fires another, also through an ignored table or its own row', async () => {
    const statements = [
      'CREATE TABLE relay (n int)',
      ...trigger(target, 'to_relay', 'AFTER DELETE', 'jars', 'INSERT INTO relay VALUES (1)'),
      ...trigger(target, 'from_relay', 'AFTER INSERT', 'relay', LOG),
    ];
    const ownRow = isSqlite(target)
      ? [
          'CREATE TABLE updates (n int)',
          ...trigger(target, 'stamp', 'AFTER INSERT', 'jars', 'UPDATE jars SET size = 7 WHERE id == NEW.id'),
          ...trigger(target, 'audit', 'AFTER UPDATE', 'jars', 'INSERT INTO updates VALUES (1)'),
        ]
      : [];
    const { raw, clean, warnings } = await openJars(target, [...statements, ...ownRow], {
      ignore: ['relay'],
    });
    await raw(`INSERT INTO jars (label) VALUES ('a')`);
    await clean();
    expect(warnings.map((warning) => /stay in "(\w+)"/.exec(warning)[1]).sort()).toEqual(
      isSqlite(target) ? ['log', 'updates'] : ['log'],
    );
  });

  it('is silent about what was rolled back, or what trackChanges undoes', async () => {
    const { db, raw, clean, warnings, unchanged, stopLater } = await openJars(
      target,
      trigger(target, 'audit', 'AFTER INSERT', 'jars', LOG),
    );
    const transaction = await db.transaction();
    await raw(`INSERT INTO jars (label) VALUES ('a')`, { transaction });
    await transaction.rollback();
    if (!isMysql(target)) {
      const changes = stopLater(trackChanges(db));
      await raw(`INSERT INTO jars (label) VALUES ('a')`);
      await changes.stop();
    }
    await clean();
    expect(warnings).toEqual([]);
    await unchanged();
  });

  it('names a few tables and counts the rest', async () => {
    const names = Array.from({ length: 12 }, (_, index) => `log${index}`);
    const statements = names.flatMap((name) => [
      `CREATE TABLE ${name} (n int)`,
      ...trigger(target, `to_${name}`, 'AFTER INSERT', 'jars', `INSERT INTO ${name} VALUES (1)`),
    ]);
    const { raw, clean } = await openJars(target, statements, { onUntracked: 'throw' });
    await raw(`INSERT INTO jars (label) VALUES ('a')`);
    const { message } = await failureOf(clean());
    expect(message).toMatch(/^The trigger[^]* and 4 more\./);
    expect(message).toContain('trackChanges');
  });

  it.runIf(isMariadb(target))('reports the history of a system-versioned table', async () => {
    const { raw, clean, warnings } = await openJars(target, ['ALTER TABLE jars ADD SYSTEM VERSIONING']);
    await raw(`INSERT INTO jars (label) VALUES ('a')`);
    await clean();
    expect(warnings).toEqual([expect.stringMatching(/^System versioning.*"jars"/)]);
  });

  it.runIf(!isSqlite(target))('reports a write whose connection is lost before the answer', async () => {
    const { raw, sql, clean, warnings } = await openJars(target);
    const slow = isPostgres(target) ? 'SELECT 1 FROM pg_sleep(30)' : 'VALUES (SLEEP(30))';
    const failure = failureOf(raw(`INSERT INTO jars (size) ${slow}`));
    const find = isPostgres(target)
      ? `SELECT pid AS id FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'INSERT INTO jars (size)%'`
      : `SELECT ID AS id FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO LIKE 'INSERT INTO jars (size)%'`;
    await expect.poll(() => sql(find), { timeout: 20_000 }).toHaveLength(1);
    const [{ id }] = await sql(find);
    await sql(isPostgres(target) ? `SELECT pg_terminate_backend(${id})` : `KILL ${id}`);
    await failure;
    await clean();
    expect(warnings).toEqual([expect.stringMatching(/no answer.*"jars"/)]);
  });

  it.runIf(!isSqlite(target))(
    'ends a string where the server does, whatever a backslash means there',
    async () => {
      const [setting, literal] = isPostgres(target)
        ? ['SET standard_conforming_strings = off', `'it\\'s; full'`]
        : [`SET sql_mode = 'NO_BACKSLASH_ESCAPES'`, `'c:\\'`];
      const { db, clean, warnings, unchanged, labels } = await openJars(target, [], {}, { pool: { max: 1 } });
      await db.query(setting);
      await db.query(`INSERT INTO jars (label, id) VALUES (${literal}, 50), ('; b', 51)`);
      expect(await labels()).toHaveLength(3);
      await clean();
      expect(warnings).toEqual([]);
      await unchanged();
    },
  );
}, onePerFamily);
