import { Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { recoverChanges, trackChanges, trackCreated } from '../../../src';
import {
  admin,
  collectWarnings,
  failureOf,
  isMariadb,
  isMysql,
  onEachDatabase,
  openDatabase,
} from '../../support/databases';
import { script, startNode } from '../../support/run-node';
import { openWith } from './support';

const JARS = ['CREATE TABLE jars (id $ID, size int)', 'INSERT INTO jars (size) VALUES (1), (2)'];
const OWN_OBJECTS = `SELECT TABLE_NAME FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME LIKE 'sequelize%'
  UNION ALL SELECT TRIGGER_NAME FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = DATABASE() AND TRIGGER_NAME LIKE 'sequelize%'`;

const refers = (column, parent, actions = 'ON DELETE CASCADE ON UPDATE CASCADE') =>
  `FOREIGN KEY (${column}) REFERENCES ${parent} ${actions}`;
const trigger = (name, when, table, body) =>
  `CREATE TRIGGER ${name} ${when} ON ${table} FOR EACH ROW ${body}`;

const FAMILY = [
  'CREATE TABLE users (id int PRIMARY KEY, code varchar(9) CHARACTER SET latin1 UNIQUE)',
  `CREATE TABLE folders (id int PRIMARY KEY, owner int, parent int, ${refers('owner', 'users (id)')}, ${refers('parent', 'folders (id)')})`,
  `CREATE TABLE friends (a int, b int, PRIMARY KEY (a, b), ${refers('a', 'users (id)')}, ${refers('b', 'users (id)')})`,
  `CREATE TABLE gifts (a int, b int, name varchar(9), ${refers('a, b', 'friends (a, b)')})`,
  `CREATE TABLE edits (maker int, editor int, ${refers('maker', 'users (id)', 'ON DELETE SET NULL ON UPDATE SET NULL')}, ${refers('editor', 'users (id)', 'ON DELETE SET NULL ON UPDATE CASCADE')})`,
  `CREATE TABLE badges (code varchar(9) CHARACTER SET latin1, ${refers('code', 'users (code)')})`,
  `CREATE TABLE locks (id int PRIMARY KEY, owner int, ${refers('owner', 'users (id)', '')})`,
  `INSERT INTO users VALUES (1, 'é'), (2, 'b'), (3, NULL)`,
  'INSERT INTO folders VALUES (1, 1, NULL), (2, 2, 1), (3, 2, 2), (4, 1, 3), (5, 3, NULL)',
  'UPDATE folders SET parent = 4 WHERE id = 1',
  'INSERT INTO friends VALUES (1, 2), (2, 1), (2, 3), (3, 3)',
  `INSERT INTO gifts VALUES (1, 2, 'cup'), (1, 2, 'cup'), (3, 3, 'hat')`,
  'INSERT INTO edits VALUES (1, 1), (1, 1), (1, 2), (NULL, NULL), (3, 3)',
  `INSERT INTO badges VALUES ('É'), ('b'), (NULL)`,
  'INSERT INTO locks VALUES (1, 2)',
];

onEachDatabase((target) => {
  const start = async (statements, options, databaseOptions) => {
    const warnings = collectWarnings();
    const database = await openWith(target, ...statements);
    const db = databaseOptions ? database.connect(databaseOptions) : database.db;
    const clean = database.stopLater(trackChanges(db, options));
    await clean();
    return { ...database, db, clean, warnings };
  };
  /** Expects each group of statements to change something, and to be undone with no warning. */
  const undoes = async ({ db, clean, snapshot, unchanged, warnings }, tests) => {
    const before = await snapshot();
    for (const statements of tests) {
      for (const statement of [statements].flat()) await db.query(statement);
      expect(await snapshot(), String(statements)).not.toEqual(before);
      await expect(clean(), String(statements)).resolves.toBeUndefined();
      expect(await snapshot(), String(statements)).toEqual(before);
    }
    await clean.stop();
    await unchanged();
    expect(warnings).toEqual([]);
  };

  it('undoes what cascades reach: trees, circles, keys that move, and tables with no key', async () => {
    await undoes(await start(FAMILY), [
      'DELETE FROM users WHERE id = 1',
      'DELETE FROM users WHERE id = 3',
      'DELETE FROM folders WHERE id = 2',
      'UPDATE users SET id = 7 WHERE id = 1',
      `UPDATE users SET code = 'z' WHERE id = 1`,
      'UPDATE users SET code = NULL',
      `REPLACE INTO users VALUES (3, 'é')`,
      `INSERT INTO users VALUES (1, 'x') ON DUPLICATE KEY UPDATE id = 9, code = 'y'`,
      ['INSERT INTO friends VALUES (2, 2)', 'INSERT INTO edits VALUES (2, 2)', 'DELETE IGNORE FROM users'],
      ['INSERT INTO edits VALUES (2, 2)', 'UPDATE IGNORE users SET id = id + 10 WHERE id < 3'],
      [
        'INSERT INTO users VALUES (4, NULL)',
        'UPDATE IGNORE users SET id = 2 WHERE id = 4',
        'UPDATE IGNORE edits SET maker = 99',
        `UPDATE IGNORE users SET code = 'b'`,
      ],
      'DELETE users FROM users JOIN folders ON owner = users.id WHERE folders.id = 5',
    ]);
  });

  it('logs no cascade while the foreign keys are off', async () => {
    await undoes(await start(FAMILY, {}, { pool: { max: 1 } }), [
      ['SET foreign_key_checks = 0', 'DELETE FROM users', 'SET foreign_key_checks = 1'],
      ['SET foreign_key_checks = 0', 'TRUNCATE users', 'SET foreign_key_checks = 1'],
    ]);
  });

  it("follows a cascade to a row that is newer than the transaction's snapshot", async () => {
    const { db, sql, clean, remember } = await start(FAMILY);
    let unchanged;
    await db.transaction(async (transaction) => {
      await db.query('SELECT * FROM folders', { transaction });
      await sql('INSERT INTO folders VALUES (6, 2, 5), (7, 2, 6)');
      unchanged = await remember();
      await db.query('DELETE FROM users WHERE id = 3', { transaction });
    });
    await clean();
    await unchanged();
  });

  it("locks no other parent's children", async () => {
    const { db, sql, clean, unchanged } = await start([
      ...JARS,
      `CREATE TABLE beans (id $ID, jar int, n int, ${refers('jar', 'jars (id)')})`,
      `INSERT INTO beans (jar) VALUES (2), ${Array(30).fill('(1)')}`,
    ]);
    await db.transaction(async (transaction) => {
      await db.query('DELETE FROM jars WHERE id = 1', { transaction });
      expect(await sql('SELECT id FROM beans WHERE id = 1 FOR UPDATE NOWAIT')).toEqual([{ id: 1 }]);
    });
    await clean();
    await unchanged();
  });

  it('undoes writes under LOCK TABLES', async () => {
    await undoes(await start(JARS, {}, { pool: { max: 1 } }), [
      [
        'LOCK TABLES jars WRITE',
        'INSERT INTO jars (size) VALUES (3)',
        'UPDATE jars SET size = 0',
        'UNLOCK TABLES',
      ],
      ['LOCK TABLES jars WRITE', 'TRUNCATE jars', 'UNLOCK TABLES'],
    ]);
  });

  it('follows a table that is made beside a transaction, which reads it and then writes to it', async () => {
    const { db, sql, clean } = await start([]);
    await db.transaction(async (transaction) => {
      await db.query('CREATE TABLE lids (id int PRIMARY KEY)');
      await db.query('SELECT * FROM lids', { transaction });
      await db.query('INSERT INTO lids VALUES (1)', { transaction });
    });
    await clean();
    expect(await sql('SELECT * FROM lids')).toEqual([]);
  });

  it("warns of a temporary table that hides a cascade's child, and of a row that it sets to null", async () => {
    const { db, sql, clean, warnings } = await start([
      ...JARS,
      `CREATE TABLE lids (jar int, ${refers('jar', 'jars (id)', 'ON DELETE SET NULL')})`,
    ]);
    await db.query('INSERT INTO jars VALUES (3, 3)');
    await sql('INSERT INTO lids VALUES (3)');
    await clean();
    await db.query('CREATE TEMPORARY TABLE lids (jar int)');
    expect(warnings).toEqual([
      expect.stringMatching(/"lids".*"jars".*null/),
      expect.stringMatching(/hides "lids"/),
    ]);
  });

  it('undoes a write that commits while the clean waits for its new row', async () => {
    const { db, sql, connect, clean, unchanged } = await start(JARS, { connections: 'all', timeout: 30_000 });
    await db.query('INSERT INTO jars VALUES (3, 3)');
    const other = connect();
    const transaction = await other.transaction();
    await other.query('UPDATE jars SET id = 4 WHERE id = 3', { transaction });
    await other.query('UPDATE jars SET size = 9 WHERE id = 4', { transaction });
    const cleaning = clean();
    const waits = `SELECT ID FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO LIKE 'DELETE %jars%'`;
    await expect.poll(() => sql(waits), { timeout: 30_000, interval: 5 }).not.toEqual([]);
    await transaction.commit();
    await cleaning;
    expect(await sql('SELECT id FROM jars ORDER BY id')).toEqual([{ id: 1 }, { id: 2 }]);
    await clean.stop();
    await unchanged();
  });

  it.each([
    'INSERT INTO jars VALUES (3, 3), (4, 4)',
    `INSERT INTO jars (size) VALUES ${Array(300).fill('(0)')}`,
    'UPDATE jars SET size = 0 WHERE id = 2',
  ])("does not wait for another connection's open transaction on other rows: %#", async (write) => {
    const { db, sql, connect, clean, unchanged } = await start(
      [...JARS, `CREATE TABLE lids (id $ID, jar int, ${refers('jar', 'jars (id)')})`],
      { connections: 'all', timeout: 1000 },
    );
    const other = connect();
    const transaction = await other.transaction();
    await other.query('INSERT INTO lids (jar) VALUES (1)', { transaction });
    await db.query(write);
    await clean().finally(() => transaction.commit());
    expect(await sql('SELECT id FROM jars ORDER BY id')).toEqual([{ id: 1 }, { id: 2 }]);
    await clean.stop();
    await unchanged();
  });

  it('removes only the new copies from a table with no key', async () => {
    await undoes(await start(['CREATE TABLE marks (n int)', 'INSERT INTO marks VALUES (1), (1), (2)']), [
      'INSERT INTO marks VALUES (1), (2), (3), (3), (4), (NULL)',
      'UPDATE marks SET n = n + 1',
    ]);
  });

  it('goes on journalling on a connection that the driver has reset', async () => {
    const { db, name, clean, unchanged } = await start(JARS, {}, { pool: { max: 1 } });
    const connection = await db.connectionManager.getConnection();
    const client = connection.promise?.() ?? connection;
    await client.changeUser({ database: name });
    await client.query('DELETE FROM jars WHERE id = 1');
    db.connectionManager.releaseConnection(connection);
    await db.query('DELETE FROM jars');
    await clean();
    await unchanged();
  });

  it('gives back every type of value, whatever the time zone', async () => {
    const types = {
      'bigint unsigned': '18446744073709551615',
      'int(5) zerofill': '7',
      'decimal(40, 10)': '-123456789012345678901234567890.0000000001',
      double: '-1.2345678901234566e-13',
      float: '1.2345678',
      'bit(64)': `x'ff00000000000001'`,
      'tinyint(1)': '7',
      year: '0',
      date: `'2024-02-29'`,
      'time(6)': `'-838:59:58.000001'`,
      'datetime(6)': `'0000-00-00 00:00:00'`,
      'timestamp(6) NULL': `'2024-03-31 02:30:00.000001'`,
      'timestamp NULL': `'0000-00-00 00:00:00'`,
      'char(4)': `'a'`,
      'varchar(9) CHARACTER SET utf16': `'é😀 '`,
      'varchar(9) CHARACTER SET latin1': `x'81e9'`,
      'varchar(9)': `'-'`,
      'binary(3)': `x'3a00'`,
      [`enum('2', '1')`]: `'1'`,
      [`set('a', 'b')`]: `'a,b'`,
      longblob: `repeat(x'00ff3a', 200000)`,
      longtext: `repeat('é', 300000)`,
      json: `JSON_OBJECT('a', -5.906175931102613e-217, '😀', 9007199254740993)`,
      point: 'POINT(1.5, 2)',
      ...(isMariadb(target) && { inet6: `'::1'` }),
    };
    const columns = Object.keys(types).map((type, at) => `c${at} ${type}`);
    const names = columns.map((_, at) => `c${at}`);
    const tables = {
      keyed: 'id int AUTO_INCREMENT PRIMARY KEY',
      loose: 'id int',
      stamped: 'id int PRIMARY KEY',
    };
    const setup = Object.entries(tables).flatMap(([table, id]) => [
      `CREATE TABLE ${table} (${id}, ${columns})`,
      `INSERT INTO ${table} VALUES (0, ${Object.values(types)}), (1, ${names.map(() => 'NULL')})`,
    ]);
    const json = names[Object.keys(types).indexOf('json')];
    const blanking = `SET ${names.map((name) => `NEW.${name} = ${name === json ? `NEW.${name}` : 'NULL'}`)}`;
    const database = await start(
      [
        `SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'`,
        ...setup,
        trigger('a', 'BEFORE INSERT', 'stamped', blanking),
        trigger('b', 'BEFORE UPDATE', 'stamped', blanking),
      ],
      {},
      { timezone: '+05:45' },
    );
    await undoes(
      database,
      Object.keys(tables).flatMap((table) => [
        `DELETE FROM ${table}`,
        `UPDATE ${table} SET ${names.map((name) => `${name} = NULL`)}`,
      ]),
    );
  });

  describe("the app's triggers", () => {
    it('leave no trace of the undo, in counts, derived rows or ignored tables', async () => {
      const database = await start(
        [
          'CREATE TABLE posts (id int PRIMARY KEY, comments int unsigned NOT NULL, edited timestamp(6) NULL ON UPDATE CURRENT_TIMESTAMP(6))',
          `CREATE TABLE comments (id $ID, post int, ${refers('post', 'posts (id)')})`,
          `CREATE TABLE stats (id $ID, post int UNIQUE, ${refers('post', 'posts (id)')})`,
          'CREATE TABLE audit (id $ID)',
          trigger(
            'more',
            'AFTER INSERT',
            'comments',
            'UPDATE posts SET comments = comments + 1 WHERE id = NEW.post',
          ),
          trigger(
            'fewer',
            'AFTER DELETE',
            'comments',
            'UPDATE posts SET comments = comments - 1 WHERE id = OLD.post',
          ),
          trigger('stats', 'AFTER INSERT', 'posts', 'INSERT INTO stats (post) VALUES (NEW.id)'),
          trigger('audit', 'AFTER DELETE', 'stats', 'INSERT INTO audit VALUES ()'),
          'INSERT INTO posts (id, comments) VALUES (1, 0), (2, 0)',
          'INSERT INTO comments (post) VALUES (2)',
        ],
        { ignore: ['audit'] },
      );
      await undoes(database, [
        'INSERT INTO comments (post) VALUES (1), (2)',
        'DELETE FROM comments',
        'DELETE FROM posts',
        ['INSERT INTO posts (id, comments) VALUES (3, 0)', 'INSERT INTO comments (post) VALUES (3)'],
      ]);
    });

    it('are named when one forbids the undo, which then changes nothing', async () => {
      const { db, clean, remember } = await start([
        ...JARS,
        'CREATE TABLE ledger (id $ID)',
        trigger(
          'append_only',
          'BEFORE DELETE',
          'ledger',
          `SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'No deletes'`,
        ),
      ]);
      await db.query('DELETE FROM jars');
      await db.query('INSERT INTO ledger VALUES ()');
      const untouched = await remember();
      expect(await failureOf(clean())).toMatchObject({
        code: 'CANNOT_UNDO',
        message: expect.stringMatching(/^No deletes.*"ledger", "append_only"/),
      });
      await untouched();
      await clean.forget();
    });

    it('are named when they answer each other for ever', async () => {
      const { db, clean } = await start([
        'CREATE TABLE ping (id $ID)',
        'CREATE TABLE pong (id $ID)',
        trigger('serve', 'AFTER DELETE', 'ping', 'INSERT INTO pong VALUES ()'),
        trigger('answer', 'AFTER DELETE', 'pong', 'INSERT INTO ping VALUES ()'),
      ]);
      await db.query('INSERT INTO ping VALUES ()');
      expect(await failureOf(clean())).toMatchObject({
        code: 'CANNOT_UNDO',
        message: expect.stringMatching(/"serve", "answer"/),
      });
      await clean.forget();
    });

    it('may be added while the tracker runs', async () => {
      const { db, sql, clean, unchanged } = await start([
        ...JARS,
        trigger('early', 'BEFORE UPDATE', 'jars', 'SET NEW.size = NEW.size'),
      ]);
      await sql(trigger('late', 'BEFORE UPDATE', 'jars', 'SET NEW.size = 99'));
      await db.query('UPDATE jars SET size = 5');
      await clean();
      await unchanged();
    });
  });

  describe('TRUNCATE', () => {
    it('that fails leaves nothing to undo', async () => {
      const { db, clean, unchanged } = await start([
        ...FAMILY,
        'CREATE TABLE codes (code int UNIQUE)',
        'INSERT INTO codes VALUES (NULL)',
        `CREATE TABLE uses (code int, ${refers('code', 'codes (code)')})`,
      ]);
      await failureOf(db.query('TRUNCATE codes'));
      expect(await clean.pending()).toEqual([]);
      await clean();
      await unchanged();
    });

    it("by another worker's tracker is no concern of this one", async () => {
      const { db, connect, clean, unchanged, stopLater } = await start([
        ...JARS,
        'CREATE TABLE lids (id $ID)',
      ]);
      const other = connect();
      const theirs = stopLater(trackChanges(other));
      await db.query('INSERT INTO lids VALUES ()');
      await other.query('TRUNCATE jars');
      await clean();
      await theirs();
      await unchanged();
    });

    it("from another connection does not hide behind the instance's own", async () => {
      const { db, sql, clean } = await start(JARS);
      await sql('TRUNCATE jars');
      await db.query('TRUNCATE jars');
      expect((await failureOf(clean())).code).toBe('CANNOT_UNDO');
      await clean.forget();
    });

    it('after a kill makes the recovery refuse, and leave the new rows alone', async () => {
      const { db, url, sql, remember } = await openWith(target, ...JARS);
      const test = startNode([script('writer.js'), url, 'own', 'INSERT INTO jars (size) VALUES (3)']);
      await test.printed('written');
      test.child.kill('SIGKILL');
      await test.finished;
      await sql('TRUNCATE jars', 'INSERT INTO jars (size) VALUES (7), (8), (9)');
      const untouched = await remember();
      await expect
        .poll(() => recoverChanges(db).catch(({ code }) => code), { timeout: 20_000 })
        .toBe('CANNOT_UNDO');
      await recoverChanges(db, { discard: true });
      await untouched();
      expect(await sql(OWN_OBJECTS)).toEqual([]);
    });

    it.each(['own', 'all'])(
      "from another connection is refused under '%s', also if the table is filled again",
      async (connections) => {
        const { db, sql, clean, remember } = await start(JARS, { connections });
        await db.query('INSERT INTO jars (size) VALUES (3)');
        await sql('TRUNCATE jars', 'INSERT INTO jars (size) VALUES (7), (8), (9)');
        const untouched = await remember();
        for (const attempt of [clean, clean])
          expect(await failureOf(attempt())).toMatchObject({
            code: 'CANNOT_UNDO',
            message: expect.stringMatching(/TRUNCATE of "jars"/),
          });
        await clean.forget();
        await clean.stop();
        await untouched();
      },
    );
  });

  describe("another connection's DDL", () => {
    it('breaks no write, and is refused only where rows cannot be put back', async () => {
      const { db, sql, clean, remember } = await start(
        [...JARS, 'ALTER TABLE jars ADD spare int, ADD other int'],
        { connections: 'all' },
      );
      await sql('ALTER TABLE jars DROP spare');
      const unchanged = await remember();
      await db.transaction(async (transaction) => {
        await db.query('SELECT * FROM jars', { transaction });
        await db.query('UPDATE jars SET size = 5', { transaction });
      });
      await sql('INSERT INTO jars (size) VALUES (3)');
      await clean();
      await unchanged();
      await sql('ALTER TABLE jars DROP other', 'UPDATE jars SET size = 6');
      expect(await failureOf(clean())).toMatchObject({
        code: 'CANNOT_UNDO',
        message: expect.stringMatching(/altered.*"jars"/),
      });
      await clean.forget();
    });

    it('is followed through a rename, and costs a table that is made anew no row', async () => {
      const { db, sql, clean, warnings } = await start([...JARS, 'CREATE TABLE lids (id $ID)']);
      await db.query('DELETE FROM jars WHERE id = 1');
      await db.query('INSERT INTO lids VALUES (1)');
      await sql(
        'RENAME TABLE jars TO pots',
        'DROP TABLE lids',
        'CREATE TABLE lids (id $ID)',
        'INSERT INTO lids VALUES (1)',
      );
      await clean();
      expect([await sql('SELECT id FROM pots'), await sql('SELECT id FROM lids')]).toEqual([
        [{ id: 1 }, { id: 2 }],
        [{ id: 1 }],
      ]);
      expect(warnings).toEqual([expect.stringMatching(/^"lids" was made anew/)]);
    });

    it('is reported when a new table or cascade has escaped the triggers', async () => {
      const { sql, clean, warnings } = await start(JARS, { connections: 'all' });
      await sql(
        `CREATE TABLE lids (jar int, ${refers('jar', 'jars (id)')})`,
        'INSERT INTO lids VALUES (1), (2)',
        'DELETE FROM jars WHERE id = 1',
      );
      await clean();
      expect(warnings).toEqual([
        expect.stringMatching(/^"lids" got rows/),
        expect.stringMatching(/foreign keys into "jars"/),
      ]);
    });
  });

  it("undoes its own writes to another database, and nobody else's", async () => {
    const { db, sql, name, stopLater } = await openWith(target, ...JARS);
    const away = `${name}_away`;
    await sql(
      `CREATE DATABASE ${away}`,
      `CREATE TABLE ${away}.lids (id int PRIMARY KEY)`,
      `INSERT INTO ${away}.lids VALUES (1)`,
    );
    onTestFinished(() => admin('mysql').query(`DROP DATABASE ${away}`));
    const clean = stopLater(trackChanges(db, { connections: 'all' }));
    await db.query(`UPDATE ${away}.lids SET id = 2`);
    await sql(`INSERT INTO ${away}.lids VALUES (3)`);
    await clean.stop();
    expect(await sql(`SELECT id FROM ${away}.lids ORDER BY id`)).toEqual([{ id: 1 }, { id: 3 }]);
    expect(await sql(`SHOW TRIGGERS FROM ${away}`)).toEqual([]);
  });

  describe('a table with no transactions', () => {
    const LOG = 'CREATE TABLE log (id $ID) ENGINE = MyISAM';

    it('is reported by trackChanges, which undoes what was committed', async () => {
      const { db, clean, unchanged, warnings } = await start([LOG]);
      await db.query('INSERT INTO log VALUES ()');
      await clean();
      await unchanged();
      expect(warnings).toEqual([expect.stringMatching(/^MyISAM has no transactions.*"log"/)]);
    });

    it('is reported by trackCreated, which removes the rows that a rollback has left', async () => {
      const warnings = collectWarnings();
      const { db, unchanged, stopLater } = await openWith(target, LOG);
      const clean = stopLater(trackCreated(db));
      const transaction = await db.transaction();
      await db.query('INSERT INTO log VALUES (5)', { transaction });
      await transaction.rollback();
      await clean();
      await unchanged();
      expect(warnings).toEqual([expect.stringMatching(/^MyISAM has no transactions.*"log"/)]);
    });
  });

  describe('a user with rights on its database alone', () => {
    const openAs = async (rights) => {
      const database = await openDatabase(target);
      const { sql, name, url } = database;
      const account = `'${name}'@'${new URL(url).hostname}'`;
      await sql(...JARS, `CREATE USER ${account}`, `GRANT ${rights} ON ${name}.* TO ${account}`);
      const db = new Sequelize(Object.assign(new URL(url), { username: name, password: '' }).href, {
        logging: false,
      });
      onTestFinished(() => db.close().then(() => admin('mysql').query(`DROP USER ${account}`)));
      return { ...database, db, unchanged: await database.remember() };
    };

    it('can track, and learns of a table that another connection has emptied', async () => {
      collectWarnings();
      const { db, sql, unchanged } = await openAs('SELECT, INSERT, UPDATE, DELETE, CREATE, DROP, TRIGGER');
      const clean = trackChanges(db);
      for (const statement of ['UPDATE jars SET size = 5', 'TRUNCATE jars']) {
        await db.query(statement);
        await clean();
        await unchanged();
      }
      await sql('TRUNCATE jars');
      expect((await failureOf(clean())).code).toBe('CANNOT_UNDO');
      await clean.forget();
      await clean.stop();
      expect(await sql(OWN_OBJECTS)).toEqual([]);
    });

    it('is told which right it lacks, before any write', async () => {
      const { db, sql, unchanged } = await openAs('SELECT, INSERT, UPDATE, DELETE, CREATE, DROP');
      const clean = trackChanges(db);
      expect(await failureOf(db.query('DELETE FROM jars'))).toMatchObject({
        code: 'MISSING_PRIVILEGE',
        message: expect.stringMatching(/TRIGGER privilege on "jars"/),
      });
      await clean.stop();
      await unchanged();
      expect(await sql(OWN_OBJECTS)).toEqual([]);
    });

    it('is told what binary logging asks for, before any write', async ({ skip }) => {
      const { db, sql, unchanged } = await openAs('ALL');
      const [{ logs, trusts }] = await sql(
        'SELECT @@log_bin AS logs, @@log_bin_trust_function_creators AS trusts',
      );
      if (!Number(logs)) skip();
      // The other tests that make triggers have SUPER, or are in this file.
      await sql('SET GLOBAL log_bin_trust_function_creators = 0');
      onTestFinished(() => admin('mysql').query(`SET GLOBAL log_bin_trust_function_creators = ${trusts}`));
      const clean = trackChanges(db);
      expect(await failureOf(db.query('DELETE FROM jars'))).toMatchObject({
        code: 'MISSING_PRIVILEGE',
        message: expect.stringContaining('--log-bin-trust-function-creators'),
      });
      await clean.stop();
      await unchanged();
      expect(await sql(OWN_OBJECTS)).toEqual([]);
    });
  });
}, isMysql);
