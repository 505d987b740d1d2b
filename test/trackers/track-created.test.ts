import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { trackCreated } from '../../src';
import { openBlog, openTrackedBlog } from '../support/blog';
import {
  admin,
  collectWarnings,
  failureOf,
  isMysql,
  isPostgres,
  isSqlite,
  onEachDatabase,
} from '../support/databases';
import { cleanerCases, rowTrackerCases } from './cleaner-cases';
import { countStatements } from './created/support';
import { insertCases } from './insert-cases';

onEachDatabase((target) => {
  const start = (options, ...statements) => openTrackedBlog(target, trackCreated, options, { statements });

  describe('undoes', () => insertCases(target, trackCreated));
  describe('as a cleaner', () => {
    cleanerCases(target, trackCreated);
    rowTrackerCases(target, trackCreated);
  });

  it('sends nothing when there is nothing to undo, and nothing extra for a plain create', async () => {
    const { db, Tag, clean } = await openBlog(target, { pool: { max: 1 } }).then((blog) => ({
      ...blog,
      clean: blog.stopLater(trackCreated(blog.db)),
    }));
    await Tag.create({ label: 'first' });
    await clean();
    const counter = await countStatements(db);
    await clean();
    expect(counter.sent).toBe(0);
    // Where tables have no identity, a test's first write asks whether the schema has changed.
    await Tag.create({ label: 'first again' });
    if (isPostgres(target)) expect(counter.sent).toBe(1);
    counter.sent = 0;
    await Tag.create({ label: 'second' });
    await Tag.create({ id: 70, label: 'third' });
    expect(counter.sent).toBe(2);
  });

  it('deletes with no more than one query a table, newest table first', async () => {
    const log = [];
    const { db, Tag, Profile, stopLater } = await openBlog(target, { logging: (line) => log.push(line) });
    const clean = stopLater(trackCreated(db));
    for (const label of 'abc') await Promise.all([Tag.create({ label }), Profile.create({})]);
    await Tag.create({ label: 'last' });
    log.length = 0;
    await clean();
    const tablesIn = (query) =>
      new Set(
        Array.from(query.matchAll(/DELETE (?:FROM )?(?:ONLY )?\S*?(tags|profiles)/g), ([, name]) => name),
      );
    expect(log.flatMap((query) => [...tablesIn(query)])).toEqual(['tags', 'profiles']);
  });

  it('names an existing row that requires a created one', async () => {
    const { User, oldPost, old, clean, remember } = await start();
    await oldPost.setAuthor(await User.create({ email: 'ann@example.test' }));
    const stillThere = await remember();
    const error = await failureOf(clean());
    expect(error.code).toBe('ROW_REFERENCED');
    expect(error.message).toMatch(/row \{ id: 1 \} of "posts".*author_id.*"users"/);
    expect(error.message).toContain('trackChanges');
    await stillThere();
    await oldPost.setAuthor(old);
    await clean();
    expect(await User.count()).toBe(1);
  });

  it('leaves an existing row whose key an upsert or an update has changed', async () => {
    const { Tag, sql, clean } = await start({}, `INSERT INTO tags (id, label) VALUES (50, 'other')`);
    await Tag.upsert({ id: 51, label: 'other' }, { conflictFields: ['label'] });
    await Tag.create({ id: 60, label: 'a' });
    await Tag.update({ id: 61 }, { where: { id: 60 } });
    await Tag.update({ id: 60 }, { where: { id: 51 } });
    await clean();
    expect(await sql('SELECT id, label FROM tags WHERE id > 1')).toEqual([{ id: 60, label: 'other' }]);
  });

  it('sees a cascade that another connection has added since the last test', async () => {
    const { Tag, sql, clean } = await start();
    await Tag.create({ label: 'a' });
    await clean();
    await sql(
      'CREATE TABLE pins (id int PRIMARY KEY, tag_id int, FOREIGN KEY (tag_id) REFERENCES tags (id) ON DELETE CASCADE)',
    );
    const tag = await Tag.create({ label: 'b' });
    await sql(`INSERT INTO pins VALUES (1, ${tag.id})`);
    await clean();
    expect(await sql('SELECT * FROM pins')).toEqual([{ id: 1, tag_id: null }]);
  });

  it('follows tables that another connection has made or remade', async () => {
    const warnings = collectWarnings();
    const { raw, sql, clean } = await start({}, 'CREATE TABLE things (code varchar(9) PRIMARY KEY)');
    await raw(`INSERT INTO things VALUES ('a')`);
    await clean();
    await sql(
      'DROP TABLE things',
      'CREATE TABLE things (name varchar(9) PRIMARY KEY)',
      'CREATE TABLE later (id $ID, n int)',
    );
    await raw(`INSERT INTO things (name) VALUES ('b')`);
    await raw('INSERT INTO later (n) VALUES (1)');
    await clean();
    expect([await sql('SELECT * FROM things'), await sql('SELECT * FROM later'), warnings]).toEqual([
      [],
      [],
      [],
    ]);
  });

  it('forgets rows that were truncated', async () => {
    const { Profile, clean } = await start();
    await Profile.create({ city: 'Oslo' });
    await Profile.truncate();
    expect(await clean.pending()).toEqual([]);
  });

  it('names the table and the cause when a delete fails, and changes nothing', async () => {
    const refusal = {
      postgres: [
        `CREATE FUNCTION refuse() RETURNS trigger AS 'BEGIN RAISE ''tags are forever''; END' LANGUAGE plpgsql`,
        'CREATE TRIGGER refuse BEFORE DELETE ON tags FOR EACH ROW EXECUTE FUNCTION refuse()',
      ],
      sqlite: [
        `CREATE TRIGGER refuse BEFORE DELETE ON tags BEGIN SELECT RAISE(ABORT, 'tags are forever'); END`,
      ],
      mysql: [
        `CREATE TRIGGER refuse BEFORE DELETE ON tags FOR EACH ROW SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'tags are forever'`,
      ],
    };
    const { Tag, Profile, sql, clean, remember, unchanged } = await start({}, ...refusal[target.family]);
    await Tag.create({ label: 'a' });
    await Profile.create({});
    const stillThere = await remember();
    const error = await failureOf(clean());
    expect(error).toMatchObject({
      code: 'CLEAN_FAILED',
      message: expect.stringMatching(/tags are forever.*"tags"/),
    });
    expect(error.cause.message).toContain('tags are forever');
    await stillThere();
    await sql(`DROP TRIGGER refuse${isPostgres(target) ? ' ON tags' : ''}`);
    await clean();
    await unchanged();
  });

  it.runIf(!isMysql(target))('is not silent when a trigger swallows the delete', async () => {
    const { Tag, clean } = await start(
      {},
      ...(isPostgres(target)
        ? [
            `CREATE FUNCTION soft() RETURNS trigger AS 'BEGIN RETURN NULL; END' LANGUAGE plpgsql`,
            'CREATE TRIGGER soft BEFORE DELETE ON tags FOR EACH ROW EXECUTE FUNCTION soft()',
          ]
        : ['CREATE TRIGGER soft BEFORE DELETE ON tags BEGIN SELECT RAISE(IGNORE); END']),
    );
    await Tag.create({ label: 'a' });
    expect((await failureOf(clean())).message).toMatch(/keeps the rows from being deleted.*"tags"/);
  });

  it.runIf(isPostgres(target))('forgets a transaction whose COMMIT turns into a rollback', async () => {
    const { db, Tag, clean } = await start();
    await db.transaction(async (transaction) => {
      await Tag.create({ label: 'a' }, { transaction });
      await Tag.create({ label: 'a' }, { transaction }).catch(() => {});
    });
    expect(await clean.pending()).toEqual([]);
  });

  it.runIf(target.dialect === 'mariadb')("follows Model.schema('x') into another database", async () => {
    const { Tag, name, clean } = await start();
    await admin('mysql').query(`CREATE DATABASE ${name}_x`);
    try {
      const Other = await Tag.schema(`${name}_x`).sync();
      await Other.create({ id: 1, label: 'a' });
      await clean();
      expect([await Other.count(), await Tag.count()]).toEqual([0, 1]);
    } finally {
      await admin('mysql').query(`DROP DATABASE ${name}_x`);
    }
  });

  describe.runIf(isMysql(target))('on MySQL', () => {
    it("does not take another connection's rows for its own when an upsert brings them into an old snapshot", async () => {
      collectWarnings();
      const { db, Tag, sql, clean } = await start();
      await db.transaction(async (transaction) => {
        await Tag.count({ transaction });
        await sql(`INSERT INTO tags VALUES (10, 'a'), (11, 'b')`);
        await Tag.bulkCreate(
          [
            { id: 10, label: 'A2' },
            { id: 11, label: 'B2' },
            { id: 1, label: 'standing' },
          ],
          { updateOnDuplicate: ['label'], transaction },
        );
      });
      await db.transaction((transaction) =>
        Tag.bulkCreate(
          [
            { id: 10, label: 'A3' },
            { id: 12, label: 'mine' },
          ],
          { updateOnDuplicate: ['label'], transaction },
        ),
      );
      await clean();
      expect(await sql('SELECT id FROM tags ORDER BY id')).toEqual([{ id: 1 }, { id: 10 }, { id: 11 }]);
    });

    it('does not guess which row a LIMIT picks', async () => {
      const warnings = collectWarnings();
      const { raw, sql, clean } = await start(
        {},
        'CREATE TABLE jobs (id $ID, name varchar(9) UNIQUE, n int)',
        `INSERT INTO jobs VALUES (1, 'z', 0)`,
      );
      await raw(`INSERT INTO jobs VALUES (2, 'a', 0)`);
      await raw('UPDATE jobs SET id = 100 LIMIT 1');
      await clean();
      expect([await sql(`SELECT id FROM jobs WHERE name = 'z'`), warnings.length]).toEqual([
        [{ id: 100 }],
        1,
      ]);
    });

    it.each([
      'TRUNCATE profiles',
      'ALTER TABLE tags ADD label int',
      '/*!40000 ALTER TABLE tags ENABLE KEYS */',
    ])('knows that %s commits, whatever becomes of the transaction', async (statement) => {
      const { db, Tag, raw, clean, unchanged } = await start();
      const transaction = await db.transaction();
      await Tag.create({ label: 'before' }, { transaction });
      await raw(statement, { transaction }).catch(() => {});
      await Tag.create({ label: 'after' }, { transaction });
      await transaction.rollback();
      expect(await Tag.count()).toBe(3);
      await clean();
      await unchanged();
    });

    it('follows RENAME without TO, and reports a CALL', async () => {
      const { Profile, raw, sql, clean } = await start(
        { onUntracked: 'throw' },
        `CREATE PROCEDURE add_tag() INSERT INTO tags (label) VALUES ('a')`,
      );
      await Profile.create({});
      await raw('ALTER TABLE profiles RENAME places');
      await raw('CALL add_tag()');
      expect((await failureOf(clean())).message).toMatch(/"add_tag".*procedure/);
      expect(await sql('SELECT * FROM places')).toEqual([]);
    });
  });

  it('passes over temporary tables, and never takes one for its namesake', async () => {
    const warnings = collectWarnings();
    const { db, raw, clean, unchanged } = await start(
      {},
      'CREATE TABLE notes (id int PRIMARY KEY)',
      'INSERT INTO notes VALUES (1)',
    );
    await db.transaction(async (transaction) => {
      for (const table of ['scratch', 'notes']) {
        await raw(`CREATE TEMPORARY TABLE ${table} (id int PRIMARY KEY)`, { transaction });
        await raw(`INSERT INTO ${table} VALUES (1)`, { transaction });
        await raw(`DROP ${isMysql(target) ? 'TEMPORARY ' : ''}TABLE ${table}`, { transaction });
      }
    });
    await clean();
    await unchanged();
    expect(warnings).toEqual([expect.stringContaining('"notes"')]);
  });

  describe('rows that cannot be tracked', () => {
    const view = [
      'CREATE VIEW labels AS SELECT label FROM tags',
      ...(isSqlite(target)
        ? [
            'CREATE TRIGGER through INSTEAD OF INSERT ON labels BEGIN INSERT INTO tags (label) VALUES (NEW.label); END',
          ]
        : []),
    ];

    it('warn once a table', async () => {
      const warnings = collectWarnings();
      const { raw, clean } = await start({}, ...view);
      await raw(`INSERT INTO labels VALUES ('a')`);
      await raw(`INSERT INTO labels VALUES ('b')`);
      await clean();
      expect(warnings).toEqual([expect.stringMatching(`"labels".*trackChanges`)]);
    });

    it("throw from clean(), after the rest is cleaned, with onUntracked: 'throw'", async () => {
      const { raw, Profile, clean } = await start({ onUntracked: 'throw' }, ...view);
      await raw(`INSERT INTO labels VALUES ('a')`);
      await Profile.create({});
      expect(await failureOf(clean())).toMatchObject({
        code: 'UNTRACKED_ROWS',
        message: expect.stringMatching(`"labels".*trackChanges`),
      });
      expect(await Profile.count()).toBe(0);
      await clean();
    });

    it("pass with onUntracked: 'ignore'", async () => {
      const warnings = collectWarnings();
      const { raw, clean } = await start({ onUntracked: 'ignore' }, ...view);
      await raw(`INSERT INTO labels VALUES ('a')`);
      await clean();
      expect(warnings).toEqual([]);
    });

    it
      .runIf(isPostgres(target))
      .for([
        `WITH made AS (INSERT INTO tags (label) VALUES ('a') RETURNING id) SELECT * FROM made`,
        `DO $$ BEGIN IF true THEN INSERT INTO tags (label) VALUES ('a'); END IF; END $$`,
        `MERGE INTO tags USING (SELECT 'a' AS label) s ON false WHEN NOT MATCHED THEN INSERT (label) VALUES (s.label)`,
      ])('include %s', async (statement, { skip }) => {
      const { db, raw, clean } = await start({ onUntracked: 'throw' });
      if (statement.startsWith('MERGE') && parseInt(await db.databaseVersion()) < 15) return skip();
      await raw(statement);
      expect((await failureOf(clean())).message).toContain('"tags"');
    });
  });

  it("cleans inside the caller's transaction, and does not commit it", async () => {
    const { db, Tag, User, remember, stopLater } = await openBlog(target);
    const unchanged = await remember();
    const transaction = await db.transaction();
    const clean = stopLater(trackCreated(db, { transaction }));
    await (
      await User.create({ email: 'ann@example.test' }, { transaction })
    ).update({ mentorId: 2 }, { transaction });
    await Tag.update({ label: 'renamed' }, { where: {}, transaction });
    await clean();
    expect(await User.count({ transaction })).toBe(1);
    await transaction.rollback();
    await unchanged();
  });

  it("remembers rows whose removal the caller's transaction takes back", async () => {
    const { db, Tag, clean: outer, unchanged, stopLater } = await start();
    const transaction = await db.transaction();
    const inner = stopLater(trackCreated(db, { transaction }));
    await Tag.create({ label: 'a' }, target.memory ? { transaction } : {});
    await inner();
    await transaction.rollback();
    await outer();
    await unchanged();
  });

  it.runIf(!isSqlite(target))('names the pool when no connection is free', async () => {
    const { db, Tag, stopLater } = await openBlog(target, { pool: { max: 1 } });
    const clean = stopLater(trackCreated(db, { timeout: 100 }));
    await Tag.create({ label: 'a' });
    const transaction = await db.transaction();
    expect(await failureOf(clean())).toMatchObject({
      code: 'OPEN_TRANSACTION',
      message: expect.stringContaining('pool'),
    });
    await transaction.rollback();
    await clean();
    expect(await Tag.count()).toBe(1);
  });

  it('scope removes only its own rows, returns the result, and passes an error on', async () => {
    const { Tag, clean, unchanged } = await start();
    const labels = async () => (await Tag.findAll({ order: ['label'] })).map(({ label }) => label);
    await Tag.create({ label: 'outside' });
    let finishSlow;
    let slowHasWritten;
    const written = new Promise((resolve) => (slowHasWritten = resolve));
    const slow = clean.scope(async () => {
      await Tag.create({ label: 'slow' });
      await new Promise((resolve) => slowHasWritten((finishSlow = resolve)));
      return 7;
    });
    const mistake = new Error('the test failed');
    const failing = clean.scope(async () => {
      await Promise.all([Tag.create({ label: 'quick' }), written]);
      await clean.scope(() => Tag.create({ label: 'nested' }));
      expect(await labels()).toEqual(['outside', 'quick', 'slow', 'standing']);
      throw mistake;
    });
    expect(await failureOf(failing)).toBe(mistake);
    expect(await labels()).toEqual(['outside', 'slow', 'standing']);
    finishSlow();
    expect(await slow).toBe(7);
    expect(await labels()).toEqual(['outside', 'standing']);
    await clean();
    await unchanged();
  });

  it('reports keys in their own types', async () => {
    const { db, clean } = await start();
    const key = (type) => ({ type, primaryKey: true });
    const Thing = await db
      .define('Thing', {
        a: key(DataTypes.BIGINT),
        b: key(DataTypes.STRING(9)),
        c: key(isMysql(target) ? 'VARBINARY(4)' : DataTypes.BLOB),
      })
      .sync();
    const values = { a: '9007199254740993', b: '007', c: Buffer.from([0, 255]) };
    await Thing.create(values);
    expect(await clean.pending()).toEqual([{ table: 'Things', key: values }]);
  });
});
