import { DataTypes } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { loadFixtures, trackCreated } from '../../../src';
import {
  admin,
  hasPoolHooks,
  isMariadb,
  isMysql,
  isSqlite,
  onEachDatabase,
  onePerFamily,
} from '../../support/databases';
import { openJars } from './support';

const REMAKE = ['DROP TABLE jars', 'CREATE TABLE jars (id $ID, label varchar(20) UNIQUE, size int)'];
const REFILL = `INSERT INTO jars VALUES (1, 'old', 1), (2, 'theirs', 1)`;
const defineJar = (db) =>
  db.define('jar', { label: DataTypes.STRING, size: DataTypes.INTEGER }, { timestamps: false });

onEachDatabase((target) => {
  const replacements = {
    'drops and refills the table': [...REMAKE, REFILL],
    'drops and refills every table': [
      'DROP TABLE log',
      ...REMAKE,
      'CREATE TABLE log (line varchar(20))',
      REFILL,
    ],
    'swaps another table in': [
      'ALTER TABLE jars RENAME TO earlier',
      'CREATE TABLE jars (id int PRIMARY KEY, label varchar(20), size int)',
      REFILL,
    ],
    ...(!isSqlite(target) && { 'truncates and refills the table': ['TRUNCATE jars', REFILL] }),
  };

  describe.each(Object.keys(replacements))('when another connection %s', (how) => {
    it.each(['nothing', 'DDL', 'a kept layer'])(
      'leaves the rows that took the same keys, with %s in between',
      async (between) => {
        const { raw, sql, clean, labels } = await openJars(target);
        await raw(`INSERT INTO jars (label) VALUES ('mine')`);
        if (between === 'a kept layer') await clean.keep();
        await sql(...replacements[how]);
        if (between === 'DDL') await raw('CREATE TABLE another (id int)');
        if (between === 'a kept layer') await raw(`INSERT INTO jars VALUES (9, 'later', 1)`);
        await clean.stop();
        expect(await labels()).toEqual(['old', 'theirs']);
      },
    );
  });

  it('says so when it leaves them', async () => {
    const { raw, sql, clean, warnings } = await openJars(target);
    await raw(`INSERT INTO jars (label) VALUES ('mine')`);
    await sql(...(isSqlite(target) || isMysql(target) ? REMAKE : ['TRUNCATE jars']), REFILL);
    await clean();
    expect(warnings).toEqual([expect.stringMatching(/^Another connection may have.*"jars"/)]);
  });

  it("goes on cleaning after harmless DDL, its own or another's, and after a table is remade between tests", async () => {
    const { db, raw, sql, clean, labels, warnings } = await openJars(target);
    await raw(`INSERT INTO jars (label) VALUES ('a')`);
    await sql(
      'CREATE TABLE other (id int)',
      'ALTER TABLE jars ADD note int',
      'CREATE INDEX by_size ON jars (size)',
      'DROP TABLE log',
    );
    await raw(isMysql(target) ? 'ALTER TABLE jars FORCE' : isSqlite(target) ? 'VACUUM' : 'VACUUM FULL jars');
    await raw('CREATE TABLE own (id int)');
    await clean();
    expect(await labels()).toEqual(['old']);
    await sql(...REMAKE);
    await defineJar(db).findOrCreate({ where: { label: 'b' } });
    await clean();
    expect([await labels(), warnings]).toEqual([[], []]);
  });

  it('does not take an existing row that an upsert has moved for one of its own that is gone', async () => {
    const { db, sql, clean, labels } = await openJars(target);
    const Jar = defineJar(db);
    await Jar.create({ id: 50, label: 'own' });
    await sql('DELETE FROM jars WHERE id = 50');
    await Jar.upsert({ id: 51, label: 'old' }, { conflictFields: ['label'] });
    await clean();
    expect(await labels()).toEqual(['old']);
  });

  it.runIf(isSqlite(target))(
    'removes the rows of a compound insert, and of one that failed in part',
    async () => {
      const { raw, clean, unchanged } = await openJars(target, [
        'CREATE TABLE lids (id INTEGER PRIMARY KEY, n int UNIQUE ON CONFLICT FAIL)',
      ]);
      await raw('INSERT INTO jars (size) VALUES (1) UNION ALL SELECT 2', { type: 'INSERT' });
      await expect(raw('INSERT INTO lids (n) VALUES (1), (2), (1)')).rejects.toThrow();
      await clean();
      await unchanged();
    },
  );

  it('follows a script that changes the key of a row that it has just inserted', async () => {
    const { raw, clean, labels, warnings } = await openJars(
      target,
      [],
      {},
      isMysql(target) ? { dialectOptions: { multipleStatements: true } } : {},
    );
    await raw(`INSERT INTO jars VALUES (50, 'a', 1); UPDATE jars SET id = 51 WHERE id = 50`);
    await clean();
    expect(warnings.length > 0).toBe((await labels()).includes('a'));
  });

  it.runIf(isSqlite(target))(
    'takes no temporary table from before the tracker for its namesake',
    async () => {
      const { db, raw, clean, unchanged, stopLater } = await openJars(target);
      await clean.stop();
      await raw('CREATE TEMP TABLE jars (id INTEGER PRIMARY KEY)');
      const later = stopLater(trackCreated(db));
      await raw('INSERT INTO jars VALUES (1)');
      await later();
      await unchanged();
    },
  );

  it('reports a row that a hook sees and the watcher of statements does not', async () => {
    const { db, clean, warnings } = await openJars(target);
    const Jar = defineJar(db);
    await Jar.create({ label: 'seen' });
    await Jar.bulkCreate([]);
    await Jar.upsert({ label: 'seen too' });
    await clean();
    expect([db.hasHook('afterCreate'), warnings]).toEqual([true, []]);
    // As another library might, by patching the same private part.
    db.dialect.Query = Object.getPrototypeOf(db.dialect.Query);
    await Jar.create({ label: 'unseen' });
    await clean();
    expect(warnings).toEqual([expect.stringMatching(/no statement.*"jars"/)]);
  });

  it("does not let that hook stop the loader's bulk inserts", async () => {
    const log = [];
    const { db, clean, unchanged } = await openJars(target, [], {}, { logging: (line) => log.push(line) });
    defineJar(db);
    await loadFixtures(db, { data: { jar: [{ label: 'a' }, { label: 'b' }, { label: 'c' }] } });
    expect(log.filter((line) => line.includes('INSERT INTO'))).toHaveLength(1);
    await clean();
    await unchanged();
  });
}, onePerFamily);

onEachDatabase((target) => {
  const settings = (sql) => ({
    hooks: { afterConnect: (connection) => (connection.promise?.() ?? connection).query(sql) },
  });

  it.each(['a statement', ...(hasPoolHooks ? ['afterPoolAcquire'] : [])])(
    'puts an insert down to the database that %s has chosen',
    async (by) => {
      const { db, raw, sql, name, clean, labels } = await openJars(target, [], {}, { pool: { max: 1 } });
      await admin('mysql').query(`CREATE DATABASE ${name}_away`);
      onTestFinished(() => admin('mysql').query(`DROP DATABASE ${name}_away`));
      await sql(`CREATE TABLE ${name}_away.jars LIKE jars`);
      let current = name;
      if (by !== 'a statement')
        db.addHook('afterPoolAcquire', (connection) =>
          (connection.promise?.() ?? connection).query(`USE ${current}`),
        );
      for (current of [name, `${name}_away`, name]) {
        if (by === 'a statement') await raw(`USE ${current}`);
        await raw('INSERT INTO jars (size) VALUES (1)');
      }
      await clean();
      expect([await labels(), await sql(`SELECT * FROM ${name}_away.jars`)]).toEqual([['old'], []]);
    },
  );

  it.each([
    [['INSERT INTO jars (id) VALUES (51)', 'UPDATE IGNORE jars SET id = id - 49 WHERE id >= 50']],
    [['UPDATE jars SET size = size + 20, id = size WHERE id = 50']],
    [
      [
        'ALTER TABLE jars DROP id',
        'ALTER TABLE jars ADD id int AUTO_INCREMENT PRIMARY KEY FIRST, AUTO_INCREMENT = 50',
      ],
    ],
    [
      [
        `CREATE ${isMariadb(target) ? 'OR REPLACE ' : ''}TEMPORARY TABLE jars (id int PRIMARY KEY)`,
        'INSERT INTO jars VALUES (1)',
        'DROP TEMPORARY TABLE jars',
      ],
    ],
    [['INSERT IGNORE INTO jars (id) VALUES (99999999999)']],
  ])('keeps the existing row, and reports, after %s', async (statements) => {
    const { raw, clean, labels, warnings } = await openJars(target, [], {}, { pool: { max: 1 } });
    await raw(`INSERT INTO jars VALUES (50, 'own', 1)`);
    for (const statement of statements) await raw(statement);
    await clean();
    expect(await labels()).toContain('old');
    expect(warnings).toEqual([expect.stringContaining('"jars"')]);
  });

  it('follows RENAME TABLES and an XA rollback, and leaves table locks and variables alone', async () => {
    const { raw, sql, clean, warnings } = await openJars(
      target,
      ['CREATE TABLE lids LIKE jars'],
      {},
      { pool: { max: 1 } },
    );
    for (const statement of [
      `XA START 'x'`,
      `INSERT INTO jars VALUES (50, 'a', 1)`,
      `XA END 'x'`,
      `XA ROLLBACK 'x'`,
      'LOCK TABLES lids WRITE',
      `INSERT IGNORE INTO lids (label) VALUES ('a'), ('b'), ('c')`,
    ])
      await raw(statement);
    await expect(raw('SELECT * FROM log')).rejects.toThrow(/not locked/);
    await sql(`INSERT INTO jars VALUES (50, 'theirs', 1)`);
    for (const statement of [
      'UNLOCK TABLES',
      'SET @n = 0',
      'DELETE FROM lids WHERE (@n := @n + SIGN(id)) = 2',
    ])
      await raw(statement);
    expect(await clean.pending()).toHaveLength(2);
    await raw('RENAME TABLES jars TO spare, lids TO jars, spare TO lids');
    await clean();
    expect([
      await sql('SELECT id FROM lids ORDER BY id'),
      await sql('SELECT id FROM jars'),
      warnings,
    ]).toEqual([[{ id: 1 }, { id: 50 }], [], []]);
  });

  it('gives an invisible column no place in VALUES', async () => {
    const { raw, clean, unchanged } = await openJars(target, [
      'CREATE TABLE likes (id int AUTO_INCREMENT INVISIBLE PRIMARY KEY, who int)',
      'INSERT INTO likes VALUES (50)',
    ]);
    await raw('INSERT INTO likes VALUES (1)');
    await clean();
    await unchanged();
  });

  it("does not keep a catalogue that it read while another connection's ALTER was waiting", async () => {
    const { raw, sql, connect, clean } = await openJars(target, [
      'CREATE TABLE lids (id int PRIMARY KEY, jar int)',
      'INSERT INTO lids VALUES (1, NULL)',
    ]);
    const other = connect();
    const transaction = await other.transaction();
    await other.query('SELECT * FROM lids', { transaction });
    const migration = other.query(
      'ALTER TABLE lids ADD FOREIGN KEY (jar) REFERENCES jars (id) ON DELETE CASCADE',
    );
    await expect
      .poll(
        () =>
          sql(
            `SELECT 1 FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND STATE LIKE 'Waiting for table%'`,
          ),
        { timeout: 20_000 },
      )
      .not.toEqual([]);
    const release = new Promise((resolve) => setTimeout(resolve, 500)).then(() => transaction.commit());
    await Promise.all([raw(`INSERT INTO log VALUES ('a')`), release, migration]);
    await raw(`INSERT INTO jars VALUES (50, 'a', 1)`);
    await sql('UPDATE lids SET jar = 50');
    await clean();
    expect(await sql('SELECT * FROM lids')).toEqual([{ id: 1, jar: null }]);
  });

  it.each([
    ['SERIALIZABLE', { isolationLevel: 'SERIALIZABLE' }],
    ...(isMariadb(target)
      ? [['snapshot isolation', settings('SET SESSION innodb_snapshot_isolation = ON')]]
      : []),
  ])('reads no row around an upsert under %s', async (_, options) => {
    const { db, sql, clean, labels, warnings } = await openJars(
      target,
      [],
      { onChangedRows: 'ignore' },
      options,
    );
    const Jar = defineJar(db);
    const [first, second] = [await db.transaction(), await db.transaction()];
    // A read would lock the gap that the other transaction inserts into, or start a snapshot that is too old for the last upsert.
    await Jar.upsert({ id: 50, label: 'a' }, { transaction: first });
    await Jar.bulkCreate(
      [
        { id: 60, label: 'b' },
        { id: 61, label: 'c' },
      ],
      { ignoreDuplicates: true, transaction: second },
    );
    await Jar.bulkCreate(
      [
        { id: 70, label: 'd' },
        { id: 71, label: 'e' },
      ],
      { updateOnDuplicate: ['size'], transaction: first },
    );
    await sql(`INSERT INTO jars VALUES (80, 'theirs', 1)`);
    await Jar.upsert({ id: 80, size: 2 }, { transaction: second });
    await Promise.all([first.commit(), second.commit()]);
    await clean();
    expect([await labels(), warnings]).toEqual([
      ['d', 'e', 'old', 'theirs'],
      [expect.stringMatching(/upsert.*"jars"/)],
    ]);
  });

  it.each(['READ COMMITTED', 'READ UNCOMMITTED', 'REPEATABLE READ'])(
    'takes no row that another connection commits during an upsert, under %s',
    async (level) => {
      const { raw, sql, connect, clean, labels } = await openJars(
        target,
        [],
        { onChangedRows: 'ignore' },
        settings(`SET SESSION TRANSACTION ISOLATION LEVEL ${level}`),
      );
      const other = connect();
      const transaction = await other.transaction();
      await other.query(`INSERT INTO jars VALUES (50, 'x', 1), (51, 'y', 1)`, { transaction });
      const upsert = raw(
        `INSERT INTO jars VALUES (50, 'x', 2), (51, 'y', 2) ON DUPLICATE KEY UPDATE size = VALUES(size)`,
      );
      await expect
        .poll(
          () =>
            sql(
              `SELECT 1 FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO LIKE 'INSERT INTO jars%'`,
            ),
          { timeout: 20_000 },
        )
        .not.toEqual([]);
      await transaction.commit();
      await upsert;
      await clean();
      expect(await labels()).toEqual(['old', 'x', 'y']);
    },
  );

  it('leaves ROW_COUNT() as it would have been in a WITH clause and a subquery', async () => {
    const { raw } = await openJars(target, [], {}, { pool: { max: 1 } });
    await raw(`INSERT IGNORE INTO jars (label) VALUES ('a'), ('old'), ('b')`);
    const row = await raw(
      'WITH last AS (SELECT ROW_COUNT() AS named) SELECT named, (SELECT ROW_COUNT()) AS nested, ROW_COUNT() FROM last',
      { plain: true, type: 'SELECT' },
    );
    expect([row.named, row.nested, row['ROW_COUNT()']].map(Number)).toEqual([2, 2, 2]);
  });

  it('leaves ROW_COUNT() as it would have been, and a transaction that autocommit = 0 has opened', async () => {
    const { raw, clean, unchanged } = await openJars(target, [], {}, { pool: { max: 1 } });
    await raw('SET autocommit = 0');
    await raw(`INSERT IGNORE INTO jars (label) VALUES ('a'), ('old'), ('b')`);
    const row = await raw('SELECT ROW_COUNT(), ROW_COUNT() + 1 AS more', { plain: true });
    expect([Number(row['ROW_COUNT()']), Number(row.more)]).toEqual([2, 3]);
    await raw('ROLLBACK');
    await unchanged();
    await raw('SET autocommit = 1');
    expect(await clean.pending()).toEqual([]);
  });
}, isMysql);
