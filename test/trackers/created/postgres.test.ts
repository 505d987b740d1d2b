import { expect, it } from 'vitest';
import { trackChanges, withRollback } from '../../../src';
import { isPostgres, onEachDatabase, onePerFamily } from '../../support/databases';
import { openJars, storedFunction, trigger } from './support';

const INSERT = `INSERT INTO jars (label) VALUES ('a')`;
const LOG = `INSERT INTO log VALUES ('x')`;

onEachDatabase(
  (target) => {
    it.each([0, 150])('removes only the new copy from a table with no key and %i columns', async (count) => {
      const columns = Array.from({ length: count }, (_, at) => `c${at} int DEFAULT ${at}`);
      const add = 'INSERT INTO wide DEFAULT VALUES';
      const { raw, sql, clean } = await openJars(target, [`CREATE TABLE wide (${columns.join()})`, add]);
      await raw(add);
      await clean();
      expect(await sql('SELECT count(*)::int FROM wide')).toEqual([{ count: 1 }]);
    });

    it('tells apart rows with no key that differ only in nulls, quotes, commas or backslashes', async () => {
      const texts = [null, '', ' ', ',', '"', '""', '\\', '\\\\', '\\"', '",', ',"', '(', ')', 'NULL', 'é\n'];
      const pairs = texts.flatMap((a) => texts.map((b) => ({ a, b })));
      const { db, sql, clean, warnings } = await openJars(target, ['CREATE TABLE pairs (a text, b text)']);
      const insert = () => db.getQueryInterface().bulkInsert('pairs', pairs);
      await insert();
      await clean.keep();
      await insert();
      await clean();
      expect([warnings, await sql('SELECT * FROM pairs ORDER BY ctid')]).toEqual([[], pairs]);
    });

    it('takes no row for new that an upsert into a partitioned table has updated', async () => {
      const { raw, sql, connect, clean } = await openJars(
        target,
        [
          'CREATE TABLE parts (id int PRIMARY KEY, n int) PARTITION BY RANGE (id)',
          'CREATE TABLE parts_all PARTITION OF parts DEFAULT',
        ],
        { onChangedRows: 'ignore' },
      );
      const other = connect();
      const transaction = await other.transaction();
      await other.query('INSERT INTO parts VALUES (2, 0)', { transaction });
      const upsert = raw(
        'INSERT INTO parts VALUES (1, 1), (2, 1), (3, 1) ON CONFLICT (id) DO UPDATE SET n = excluded.n WHERE parts.n = 0 RETURNING id',
      );
      await expect
        .poll(
          () =>
            sql(
              'SELECT 1 FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE NOT granted AND datname = current_database()',
            ),
          { timeout: 20_000 },
        )
        .not.toEqual([]);
      await transaction.commit();
      expect((await upsert)[0]).toEqual([{ id: 1 }, { id: 2 }, { id: 3 }]);
      await clean();
      expect(await sql('SELECT * FROM parts')).toEqual([{ id: 2, n: 1 }]);
    });

    it('does not misread a key under settings that change its text', async () => {
      const { raw, sql, clean, warnings } = await openJars(target, [
        'CREATE TABLE days (day date PRIMARY KEY)',
        `INSERT INTO days VALUES ('2020-02-03')`,
        'CREATE TABLE moments (at timestamptz)',
      ]);
      await raw(`BEGIN; SET LOCAL DateStyle = 'SQL, DMY'; INSERT INTO days VALUES ('2020-03-02'); COMMIT`);
      await raw(
        `BEGIN; SET LOCAL TIME ZONE 'Asia/Tokyo'; INSERT INTO moments VALUES (now()), ('infinity'); COMMIT`,
      );
      await clean();
      expect(await sql('SELECT day::text FROM days ORDER BY day')).toEqual([
        { day: '2020-02-03' },
        { day: '2020-03-02' },
      ]);
      expect([await sql('SELECT * FROM moments'), warnings]).toEqual([
        [],
        [expect.stringContaining('"days"')],
      ]);
    });

    it('cleans without a word after a rolled-back truncate, a rule that notifies and DDL in blocks', async () => {
      const { db, raw, clean, warnings, labels } = await openJars(target, [
        'CREATE RULE tell AS ON UPDATE TO jars DO ALSO NOTIFY jars',
      ]);
      await raw(INSERT);
      await raw(`UPDATE jars SET size = 2 WHERE label = 'a'`);
      await withRollback(db, () => raw('TRUNCATE jars').then(() => raw(INSERT)));
      await raw(
        `DO $$ BEGIN ALTER TABLE log ADD jar int REFERENCES jars ON DELETE CASCADE; DROP RULE tell ON jars; ALTER TABLE jars ALTER size TYPE bigint; PERFORM 1 FROM jars FOR UPDATE NOWAIT; END $$`,
      );
      await clean();
      expect([await labels(), warnings]).toEqual([['old'], []]);
    });

    it("reads the catalogue past another connection's lock", async () => {
      const { raw, connect, clean, unchanged } = await openJars(target);
      const other = connect();
      const transaction = await other.transaction();
      await other.query('LOCK TABLE jars', { transaction });
      await raw(LOG).finally(() => transaction.rollback());
      await clean();
      await unchanged();
    });

    it.each([
      [
        'a function that the same text defines',
        [],
        `${storedFunction(target, 'fresh', LOG)}; SELECT fresh()`,
      ],
      [
        'a trigger on TRUNCATE',
        trigger(target, 'audit', 'AFTER TRUNCATE', 'jars', LOG).map((sql) =>
          sql.replace('EACH ROW', 'EACH STATEMENT').replace('coalesce(NEW, OLD)', 'NULL'),
        ),
        'TRUNCATE jars',
      ],
      [
        'the default of a new column',
        [storedFunction(target, 'writes', LOG)],
        'ALTER TABLE jars ADD n int DEFAULT writes()',
      ],
      [
        'CREATE TABLE … AS in a block',
        ['DROP TABLE log'],
        'DO $$ BEGIN CREATE TABLE log AS SELECT 1; END $$',
      ],
    ])('reports what %s writes', async (_, statements, statement) => {
      const { raw, sql, clean, warnings } = await openJars(target, statements, { onChangedRows: 'ignore' });
      await raw(statement);
      await clean();
      expect([(await sql('SELECT * FROM log')).length, warnings]).toEqual([
        1,
        [expect.stringContaining('"log"')],
      ]);
    });

    it('reports a row whose key a trigger has changed', async () => {
      const { raw, clean, warnings } = await openJars(
        target,
        trigger(target, 'renumber', 'BEFORE UPDATE', 'jars', 'NEW.id := NEW.id + 100'),
      );
      await raw(INSERT);
      await raw(`UPDATE jars SET size = 2 WHERE label = 'a'`);
      await clean();
      expect(warnings).toEqual([expect.stringMatching(/key of a created row changed.*"jars"/)]);
    });

    it('reports what trackChanges ignores, and trackChanges the rows of a table that a function makes', async () => {
      const statements = [
        ...trigger(target, 'audit', 'AFTER INSERT', 'jars', LOG),
        storedFunction(target, 'makes', 'CREATE TABLE made (n int); INSERT INTO made VALUES (1)'),
      ];
      const { db, raw, clean, warnings, stopLater } = await openJars(target, statements);
      const changes = stopLater(trackChanges(db, { ignore: ['log'] }));
      await raw(INSERT);
      await raw('SELECT makes()');
      await changes.stop();
      await clean();
      expect(warnings).toEqual([
        expect.stringContaining('stay in "made"'),
        expect.stringContaining('SELECT makes()'),
        expect.stringContaining('"log"'),
      ]);
    });
  },
  (target) => isPostgres(target) && onePerFamily(target),
);
