import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { recoverChanges, trackChanges } from '../../../src';
import { postgresCatalogue } from '../../../src/databases/postgres/catalogue';
import {
  collectWarnings,
  isMysql,
  isPostgres,
  isSqlite,
  onEachDatabase,
  onePerFamily,
} from '../../support/databases';
import { openWith, someoneWaits } from './support';

const ADD = 'INSERT INTO jars (size) VALUES (2)';

onEachDatabase((target) => {
  const id = isSqlite(target) ? '$ID AUTOINCREMENT' : '$ID';
  const open = (...more) =>
    openWith(target, `CREATE TABLE jars (id ${id}, size int)`, 'INSERT INTO jars (size) VALUES (1)', ...more);
  const LIST = {
    postgres: `SELECT format('%I.%I', schemaname, tablename) AS name FROM pg_tables WHERE schemaname !~ '^(pg_|information)' ORDER BY 1`,
    sqlite: `SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite_%' ORDER BY 1`,
    mysql:
      'SELECT TABLE_NAME AS name FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() ORDER BY 1',
  }[target.family];
  const HELPERS = {
    DELETE: (names) => names.map((name) => `DELETE FROM ${name}`),
    ...(isPostgres(target) && {
      TRUNCATE: (names) => [`TRUNCATE ${names.join(', ')} RESTART IDENTITY CASCADE`],
    }),
    ...(isMysql(target) && { TRUNCATE: (names) => names.map((name) => `TRUNCATE ${name}`) }),
    DROP: (names) => names.map((name) => `DROP TABLE IF EXISTS ${name}`),
  };

  describe('a table that another connection has made, after its first write is rolled back', () => {
    const WRITE = 'INSERT INTO late VALUES (1)';
    const start = async (...more) => {
      const database = await open(...more);
      const clean = database.stopLater(trackChanges(database.db));
      await database.db.query(ADD);
      await clean();
      await database.sql('CREATE TABLE late (id int PRIMARY KEY)');
      return { ...database, clean, transaction: await database.db.transaction() };
    };

    it.each(['transaction', 'savepoint'])('with its %s, is still watched', async (what) => {
      const { db, sql, clean, transaction } = await start();
      const undone = what === 'savepoint' ? await db.transaction({ transaction }) : transaction;
      await db.query(WRITE, { transaction: undone });
      await undone.rollback();
      if (undone !== transaction) await db.query(WRITE, { transaction }).then(() => transaction.commit());
      else await db.query(WRITE);
      await clean();
      expect(await sql('SELECT * FROM late')).toEqual([]);
    });

    it.runIf(isPostgres(target))('does not hold up a write to another table meanwhile', async () => {
      collectWarnings();
      const { db, sql, clean, transaction } = await start(
        'CREATE TABLE parts (id int) PARTITION BY RANGE (id)',
        'CREATE TABLE parts_all PARTITION OF parts DEFAULT',
      );
      await db.query('CREATE TABLE migrated (id int)', { transaction });
      await db.query('INSERT INTO migrated VALUES (1)', { transaction });
      await db.query(ADD);
      await db.query('INSERT INTO parts VALUES (1)');
      await transaction.commit();
      await db.query(WRITE);
      await clean();
      expect(await sql('SELECT id FROM late UNION ALL SELECT id FROM parts')).toEqual([]);
    });

    it.runIf(isPostgres(target))('is watched for a write that has waited for that transaction', async () => {
      const { db, sql, clean, transaction } = await start();
      await db.query(WRITE, { transaction });
      await db.query(ADD);
      const waiting = db.query(WRITE);
      await someoneWaits(sql);
      await transaction.rollback();
      await waiting;
      await clean();
      expect(await sql('SELECT * FROM late')).toEqual([]);
    });
  });

  describe.each(['own', 'all'])("a helper that clears every table it finds, under '%s'", (connections) => {
    const start = async (kind) => {
      const database = await open();
      const clean = trackChanges(database.db, { connections });
      await clean();
      return {
        ...database,
        clean,
        statements: HELPERS[kind]((await database.sql(LIST)).map(({ name }) => name)),
      };
    };

    it.each(Object.keys(HELPERS).filter((kind) => kind !== 'DROP'))('is undone: %s', async (kind) => {
      const warnings = collectWarnings();
      const { db, clean, statements, unchanged } = await start(kind);
      for (const statement of statements) await db.query(statement);
      await clean();
      await unchanged();
      expect(warnings).toEqual([]);
    });

    it.each(Object.keys(HELPERS).flatMap((kind) => ['db', 'outside'].map((from) => [kind, from])))(
      'does not stop the tracking: %s from %s',
      async (kind, from) => {
        const warnings = collectWarnings();
        const { db, sql, raw, clean, statements } = await start(kind);
        for (const statement of statements) await (from === 'db' ? db.query(statement) : sql(statement));
        await raw('CREATE TABLE IF NOT EXISTS jars (id $ID, size int)');
        await (from === 'db' ? clean.forget() : clean());
        expect(warnings.filter((text) => text.includes('emptied or dropped'))).toHaveLength(
          from === 'db' ? 0 : 1,
        );
        await db.query(ADD);
        await clean.stop();
        expect([await sql('SELECT * FROM jars'), await sql(LIST)]).toEqual([[], [expect.anything()]]);
      },
    );
  });

  describe("a table that another process has made, with 'all'", () => {
    const start = async (options) => {
      const warnings = collectWarnings();
      const database = await open();
      const clean = database.stopLater(trackChanges(database.db, { connections: 'all', ...options }));
      await clean();
      await database.sql('CREATE TABLE late (id int PRIMARY KEY)');
      return { ...database, clean, warnings };
    };
    const NEXT_STEPS = {
      'clean()': ({ clean }) => clean(),
      'keep()': ({ clean }) => clean.keep(),
      'a write': ({ db }) => db.query(ADD),
      DDL: ({ db }) => db.query('DROP TABLE IF EXISTS missing'),
    };

    it.each(Object.keys(NEXT_STEPS))('is watched after %s, with a warning of its first row', async (step) => {
      const test = await start();
      const { sql, clean, warnings } = test;
      await sql('INSERT INTO late VALUES (1)');
      await NEXT_STEPS[step](test);
      for (const id of [2, 3]) await sql(`INSERT INTO late VALUES (${id})`).then(clean);
      expect(await sql('SELECT id FROM late')).toEqual([{ id: 1 }]);
      expect(warnings).toEqual([expect.stringMatching(/"late" got rows before|rows stay in "late"/)]);
    });

    it.each([
      ['empty', {}, []],
      ['ignored', { ignore: ['late'] }, ['INSERT INTO late VALUES (1)']],
    ])('gives no warning if it is %s', async (_, options, writes) => {
      const { sql, clean, warnings } = await start(options);
      await sql(...writes).then(clean);
      await sql('INSERT INTO late VALUES (2)').then(clean);
      expect([(await sql('SELECT id FROM late')).length, warnings]).toEqual([writes.length * 2, []]);
    });
  });

  it.each(['own', 'all'])(
    "lets two transactions make a test's first writes at once, with %s",
    async (connections) => {
      const { db, unchanged, stopLater } = await open();
      const clean = stopLater(trackChanges(db, { connections }));
      await clean();
      for (let test = 0; test < 3; test++) {
        await Promise.all([1, 2].map(() => db.transaction((transaction) => db.query(ADD, { transaction }))));
        await clean();
      }
      await unchanged();
    },
  );

  it.runIf(isPostgres(target))(
    "leaves no lock on a table made between tests in the app's transaction",
    async () => {
      const { db, sql, stopLater } = await open();
      const clean = stopLater(trackChanges(db));
      await clean();
      await sql('CREATE TABLE late (id int PRIMARY KEY)');
      await db.transaction(async (transaction) => {
        await db.query(ADD, { transaction });
        await db.query(`SET LOCAL lock_timeout = '5s'; INSERT INTO late VALUES (1)`);
      });
      await clean();
      expect(await sql('SELECT id FROM late')).toEqual([]);
    },
  );

  it('says once that a tracker has dropped what another, which does not ignore the table, was to undo', async () => {
    const warnings = collectWarnings();
    const { db, sql, stopLater } = await open('CREATE TABLE lids (n int)');
    const [watching, ignoring] = [{ ignore: ['lids'] }, { ignore: ['jars', 'lids'] }].map((options) =>
      stopLater(trackChanges(db, options)),
    );
    const seen = [];
    for (const cleaners of [
      [watching, ignoring],
      [ignoring, watching],
      [ignoring, watching],
    ]) {
      await db.query(ADD);
      await db.query('INSERT INTO lids VALUES (1)');
      for (const clean of cleaners) await clean();
      seen.push([(await sql('SELECT id FROM jars')).length, warnings.length]);
    }
    expect(seen).toEqual([
      [1, 0],
      [2, 1],
      [3, 1],
    ]);
    expect(warnings[0]).toMatch(/^The changes to "jars" stay/);
  });

  it.skipIf(isSqlite(target))("keeps its entries while another instance's DDL changes nothing", async () => {
    collectWarnings();
    const { db, connect, unchanged, stopLater } = await open();
    const other = connect();
    const [clean, cleanOther] = [db, other].map((instance) => stopLater(trackChanges(instance)));
    await clean();
    await cleanOther();
    let isDone = false;
    const syncing = async () => {
      while (!isDone) await other.query('DROP TABLE IF EXISTS missing');
    };
    const testing = async () => {
      for (let test = 0; test < (isPostgres(target) ? 100 : 10); test++) await db.query(ADD).then(clean);
    };
    await Promise.all([syncing(), testing().finally(() => (isDone = true))]);
    await unchanged();
  });

  describe("beside another tracker with 'all'", () => {
    it.each(['first', 'second'])(
      'undoes all, with no warning, if that one is idle and came %s',
      async (order) => {
        const warnings = collectWarnings();
        const { db, connect, sql, unchanged } = await open();
        const instances = order === 'first' ? [connect(), db] : [db, connect()];
        const trackers = new Map();
        for (const instance of instances) {
          trackers.set(instance, trackChanges(instance, { connections: 'all' }));
          await instance.query('SELECT 1');
        }
        for (let test = 0; test < 2; test++) {
          await sql(ADD, 'UPDATE jars SET size = 7');
          await trackers.get(db)();
          await unchanged();
        }
        expect(warnings).toEqual([]);
        for (const tracker of trackers.values()) await tracker.stop();
      },
    );

    it('warns if that one is in use', async () => {
      const warnings = collectWarnings();
      const { db, connect, sql } = await open();
      const trackers = [];
      for (const instance of [db, connect()]) {
        trackers.push(trackChanges(instance, { connections: 'all' }));
        await trackers.at(-1)();
      }
      await sql(ADD);
      await trackers[1]();
      expect(warnings).toEqual([expect.stringMatching(/^Another tracker/)]);
      for (const tracker of trackers) await tracker.stop();
    });
  });

  it('cleans up when the instance is closed first', async () => {
    const warnings = collectWarnings();
    const { db, connect, sql, unchanged } = await open();
    const clean = trackChanges(db);
    await db.query(ADD);
    await clean.keep();
    await db.query('DELETE FROM jars');
    await db.close();
    await unchanged();
    await clean.stop();
    expect([warnings, await sql(LIST)]).toEqual([[], [expect.anything()]]);
    expect(await recoverChanges(connect())).toEqual({ runs: 0, changes: 0, liveRuns: 0 });
  });

  it('removes or reports each row of a job that goes on through stop()', async () => {
    const warnings = collectWarnings();
    const { db, sql } = await open();
    const clean = trackChanges(db, { timeout: 30_000 });
    await db.query(ADD);
    let written = 0;
    let isStopped = false;
    const job = (async () => {
      while (!isStopped && written < 20) await db.query(ADD).then(() => written++);
    })();
    await clean.stop();
    isStopped = true;
    await job;
    // The insert that was on its way when stop() returned is not the tracker's.
    const left = await sql('SELECT * FROM jars WHERE size = 2');
    expect(left.length <= 1 || warnings.some((text) => text.startsWith('Background work'))).toBe(true);
  });

  it('reports a job that never ends', async () => {
    const reports = collectWarnings();
    const { db } = await open();
    const clean = trackChanges(db, { timeout: 500 });
    await db.query(ADD);
    let isOver = false;
    const jobs = [1, 2].map(async () => {
      while (!isOver) await db.query(ADD);
    });
    await clean().catch(({ message }) => reports.push(message));
    isOver = true;
    await Promise.all(jobs);
    // On a slow machine, a single insert may outlast the timeout.
    expect(reports).toEqual([
      expect.stringMatching(/^Background work is still writing.*"jars"|still running|^Waited/),
    ]);
  });

  describe.runIf(isPostgres(target))('a write that lands', () => {
    it.each([
      ['clean', 'SELECT * FROM jars FOR UPDATE'],
      ['stop', 'SELECT * FROM jars FOR UPDATE'],
      ['stop', 'SELECT * FROM jars'],
    ])('while %s() waits behind %s is undone too', async (call, lock) => {
      const warnings = collectWarnings();
      const { db, connect, sql, unchanged } = await open('CREATE TABLE jobs (id int)');
      const clean = trackChanges(db, { timeout: 30_000 });
      await db.query('UPDATE jars SET size = 5');
      const other = connect();
      const transaction = await other.transaction();
      await other.query(lock, { transaction });
      const cleaning = call === 'clean' ? clean() : clean.stop();
      await someoneWaits(sql);
      await db.query('INSERT INTO jobs VALUES (1)');
      await transaction.commit();
      await cleaning;
      await unchanged();
      expect(warnings).toEqual([]);
    });
  });

  it('restarts ids after inserts that left no row', async () => {
    const { db, sql } = await open('CREATE UNIQUE INDEX sizes ON jars (size)');
    const clean = trackChanges(db, { restartIds: true });
    const attempts = [
      () => db.query('INSERT INTO jars (size) VALUES (1)').catch(() => {}),
      () =>
        db.query(
          isMysql(target)
            ? 'INSERT IGNORE INTO jars (size) VALUES (1)'
            : 'INSERT INTO jars (size) VALUES (1) ON CONFLICT DO NOTHING',
        ),
      () =>
        db
          .transaction((transaction) => db.query(ADD, { transaction }).then(() => expect.fail()))
          .catch(() => {}),
    ];
    for (const attempt of attempts) {
      await attempt();
      await clean();
      await db.query(ADD);
      expect(await sql('SELECT id FROM jars WHERE size = 2')).toEqual([{ id: 2 }]);
      await clean();
    }
  });

  it.runIf(isPostgres(target))(
    'does not read the catalogue again after REFRESH MATERIALIZED VIEW',
    async () => {
      const { db, unchanged } = await open('CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM jars');
      const clean = trackChanges(db, { restartIds: true });
      await db.query(ADD);
      await clean();
      const readTables = vi.spyOn(postgresCatalogue, 'readTables');
      onTestFinished(() => readTables.mockRestore());
      await db.query(ADD);
      await db.query('REFRESH MATERIALIZED VIEW total');
      await clean();
      expect(readTables).not.toHaveBeenCalled();
      await unchanged();
    },
  );
}, onePerFamily);
