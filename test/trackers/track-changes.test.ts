import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { from as copyFrom } from 'pg-copy-streams';
import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { recoverChanges, trackChanges, trackCreated, trackInTransaction } from '../../src';
import { openBlog, openTrackedBlog } from '../support/blog';
import {
  admin,
  collectWarnings,
  failureOf,
  isMysql,
  isOldSqlite,
  isPostgres,
  isSqlite,
  onEachDatabase,
  openDatabase,
} from '../support/databases';
import { createHensAndEggs } from '../support/hens-and-eggs';
import { runNode, script, startNode } from '../support/run-node';
import { cleanerCases, rowTrackerCases } from './cleaner-cases';
import { insertCases } from './insert-cases';

const SCHEMA = {
  mysql: `SELECT TABLE_NAME AS item FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() UNION ALL
    SELECT concat(TRIGGER_NAME, ACTION_ORDER) FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = DATABASE() ORDER BY 1`,
  sqlite:
    'SELECT type, name, sql FROM sqlite_master UNION ALL SELECT type, name, sql FROM sqlite_temp_master ORDER BY 1, 2',
  postgres: `SELECT nspname::text AS item FROM pg_namespace WHERE nspname !~ '^pg_' UNION ALL SELECT relname FROM pg_class WHERE oid >= 16384
    UNION ALL SELECT proname FROM pg_proc WHERE oid >= 16384 UNION ALL SELECT tgname || tgenabled::text FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT concat(conname, pg_get_constraintdef(oid), obj_description(oid, 'pg_constraint')) FROM pg_constraint WHERE oid >= 16384 ORDER BY 1`,
};

const AWKWARD = {
  mysql: [
    'CREATE TABLE audit (what text)',
    `CREATE TABLE accounts (id $ID, name varchar(20) UNIQUE, shout varchar(20) GENERATED ALWAYS AS (upper(name)) STORED, ratio double, doc json, bytes blob,
      stamp double, updated_at timestamp(6) NULL ON UPDATE CURRENT_TIMESTAMP(6))`,
    `INSERT INTO accounts (name, ratio, doc, bytes, updated_at) VALUES ('ann', 0.1e0 + 0.2e0, '{"b": 1,  "a": 1.50}', x'00ff', '2020-01-01 00:00:00.123456'), ('bob', NULL, 'null', '', NULL)`,
    ...['INSERT', 'UPDATE', 'DELETE'].map(
      (event) =>
        `CREATE TRIGGER note_${event} AFTER ${event} ON accounts FOR EACH ROW INSERT INTO audit VALUES ('${event}')`,
    ),
    ...['INSERT', 'UPDATE'].map(
      (event) =>
        `CREATE TRIGGER stamp_${event} BEFORE ${event} ON accounts FOR EACH ROW SET NEW.stamp = rand()`,
    ),
    'CREATE TABLE events (id int PRIMARY KEY, account_id int, FOREIGN KEY (account_id) REFERENCES accounts (id) ON DELETE CASCADE)',
  ],
  postgres: [
    'CREATE TABLE audit (what text)',
    `CREATE TABLE accounts (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, ticket int GENERATED ALWAYS AS IDENTITY, name text UNIQUE, shout text GENERATED ALWAYS AS (upper(name)) STORED,
      ratio float8, small float4, doc json, list text[], bytes bytea, span interval, updated_at timestamptz)`,
    `INSERT INTO accounts (name, ratio, small, doc, list, bytes, span, updated_at) VALUES
      ('ann', 0.1::float8 + 0.2, 1.1, '{"b": 1,  "a": 1.50}', '{"a,b",NULL,""}', '\\x00ff', '-1 day -2 hours', '2020-01-01 00:00:00.123456+02'), ('bob', 'NaN', NULL, 'null', '{}', '', NULL, NULL)`,
    `CREATE FUNCTION note() RETURNS trigger AS 'BEGIN INSERT INTO audit VALUES (TG_OP); RETURN NULL; END' LANGUAGE plpgsql`,
    `CREATE FUNCTION stamp() RETURNS trigger AS 'BEGIN NEW.updated_at = clock_timestamp(); RETURN NEW; END' LANGUAGE plpgsql`,
    'CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON accounts FOR EACH ROW EXECUTE FUNCTION note()',
    'CREATE TRIGGER stamp BEFORE INSERT OR UPDATE ON accounts FOR EACH ROW EXECUTE FUNCTION stamp()',
    'CREATE TABLE events (id int PRIMARY KEY, account_id int REFERENCES accounts ON DELETE CASCADE) PARTITION BY RANGE (id)',
    `COMMENT ON CONSTRAINT events_account_id_fkey ON events IS 'it''s kept'`,
    'CREATE TABLE events_low PARTITION OF events FOR VALUES FROM (0) TO (10)',
    'CREATE TABLE events_high PARTITION OF events FOR VALUES FROM (10) TO (99)',
    'CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON events FOR EACH ROW EXECUTE FUNCTION note()',
  ],
  sqlite: [
    'CREATE TABLE audit (what text)',
    'CREATE TABLE accounts (id INTEGER PRIMARY KEY AUTOINCREMENT, name text UNIQUE, shout text GENERATED ALWAYS AS (upper(name)) STORED, ratio, doc, bytes, updated_at)',
    `INSERT INTO accounts (name, ratio, doc, bytes, updated_at) VALUES ('ann', 0.1 + 0.2, '1', x'00ff', 9007199254740993), ('bob', 1.0, 1, 'a' || char(0) || 'b', NULL)`,
    ...['INSERT', 'UPDATE', 'DELETE'].map(
      (event) =>
        `CREATE TRIGGER note_${event} AFTER ${event} ON accounts BEGIN INSERT INTO audit VALUES ('${event}'); END`,
    ),
    ...['INSERT', 'UPDATE OF name'].map(
      (event, index) =>
        `CREATE TRIGGER stamp_${index} AFTER ${event} ON accounts BEGIN UPDATE accounts SET updated_at = random() WHERE id = NEW.id; END`,
    ),
    'CREATE TABLE events (id int PRIMARY KEY, account_id int REFERENCES accounts ON DELETE CASCADE)',
  ],
};

onEachDatabase((target) => {
  const schemaOf = (db) => db.query(SCHEMA[target.family], { type: 'SELECT' });
  const start = (options, ...statements) => openTrackedBlog(target, trackChanges, options, { statements });

  describe('undoes', () => insertCases(target, trackChanges));
  describe('as a cleaner', () => {
    cleanerCases(target, trackChanges);
    rowTrackerCases(target, trackChanges);
  });

  describe.each(['own', 'all'])("an awkward schema, with connections: '%s'", (connections) => {
    it.each([
      [
        'inserts',
        [
          `INSERT INTO accounts (name) VALUES ('eve')`,
          'INSERT INTO events VALUES (3, 3), (13, 1)',
          `INSERT INTO audit VALUES ('same')`,
        ],
      ],
      [
        'updates',
        [
          `UPDATE accounts SET name = ${isMysql(target) ? `concat(name, '!')` : `name || '!'`}, ratio = 1, doc = '{}', bytes = NULL`,
          'UPDATE events SET id = id + 20',
          `UPDATE audit SET what = 'other'`,
        ],
      ],
      ['deletes', ['DELETE FROM accounts', 'DELETE FROM audit']],
      [
        'swapped unique values',
        ['x', 'ann', 'bob'].map(
          (name, step) => `UPDATE accounts SET name = '${name}' WHERE id = ${(step % 2) + 1}`,
        ),
      ],
      [
        'a row deleted and made again',
        [
          'DELETE FROM accounts WHERE id = 1',
          `INSERT INTO accounts (id, name) ${isPostgres(target) ? 'OVERRIDING SYSTEM VALUE ' : ''}VALUES (1, 'ann')`,
        ],
      ],
      [
        'tables that require each other',
        [
          'INSERT INTO hens VALUES (2, 1)',
          'INSERT INTO eggs VALUES (2, 2)',
          'UPDATE hens SET egg_id = 2',
          'DELETE FROM eggs WHERE id = 1',
          'DELETE FROM hens WHERE id = 1',
        ],
      ],
      isPostgres(target)
        ? [
            'TRUNCATE',
            [
              'TRUNCATE accounts, audit, hens RESTART IDENTITY CASCADE',
              `INSERT INTO accounts (name) VALUES ('eve')`,
            ],
          ]
        : [
            'REPLACE',
            [
              `REPLACE INTO accounts (id, name) VALUES (1, 'bob')`,
              isMysql(target) ? 'TRUNCATE events' : `UPDATE OR REPLACE events SET id = 1`,
            ],
          ],
    ])('is restored after %s, and has no trace of the tracker after stop()', async (_, statements) => {
      const { db, sql, raw, remember, stopLater } = await openDatabase(
        target,
        isPostgres(target)
          ? {
              timezone: '+05:30',
              dialectOptions: { options: '-c extra_float_digits=-3 -c IntervalStyle=sql_standard' },
            }
          : {},
      );
      await sql(
        ...AWKWARD[target.family],
        'INSERT INTO events VALUES (1, 1), (11, 2)',
        `INSERT INTO audit VALUES ('same'), ('same')`,
      );
      await createHensAndEggs(target, sql);
      const [unchanged, schema] = [await remember(), await schemaOf(db)];
      const clean = stopLater(trackChanges(db, { connections }));
      for (const statement of statements) await raw(statement);
      await clean();
      await unchanged();
      await raw(`INSERT INTO accounts (name) VALUES ('next')`);
      await clean.stop();
      await unchanged();
      expect(await schemaOf(db)).toEqual(schema);
    });

    it('follows tables that are made and altered later, in a transaction too', async () => {
      collectWarnings();
      const { db, raw, sql, remember, stopLater } = await openDatabase(target);
      const clean = stopLater(trackChanges(db, { connections }));
      await db.transaction(async (transaction) => {
        await raw('CREATE TABLE notes (id int PRIMARY KEY, body text, spare int)', { transaction });
        await raw(`INSERT INTO notes VALUES (1, 'kept', 0)`, { transaction });
      });
      await clean.keep();
      if (!isOldSqlite(target)) await raw('ALTER TABLE notes DROP COLUMN spare');
      await db.getQueryInterface().addColumn('notes', 'extra', DataTypes.INTEGER);
      await db.getQueryInterface().changeColumn('notes', 'body', DataTypes.STRING);
      const unchanged = await remember();
      await raw(`UPDATE notes SET extra = 5, body = 'changed'`);
      await clean();
      await unchanged();
      await clean.stop();
      expect(await sql('SELECT * FROM notes')).toEqual([]);
    });
  });

  it('undoes updates and deletes layer by layer, and lists them', async () => {
    const { User, PostTag, old, clean, unchanged } = await start();
    await old.update({ name: 'Kept' });
    await clean.keep();
    await old.update({ name: 'Test' });
    await PostTag.destroy({ where: {} });
    expect(await clean.pending()).toEqual([
      { table: 'users', key: { id: 1 }, action: 'update' },
      { table: 'post_tags', key: { post_id: 1, tag_id: 1 }, action: 'delete' },
    ]);
    await clean();
    expect([(await User.findByPk(1)).name, await PostTag.count()]).toEqual(['Kept', 1]);
    await clean.stop();
    await unchanged();
  });

  it('stays out of showAllTables, and survives dropAllTables', async () => {
    collectWarnings();
    const { db, Tag, clean } = await start();
    await clean();
    expect(
      (await db.getQueryInterface().showAllTables()).map((table) => table.tableName ?? table).sort(),
    ).toEqual(['post_tags', 'posts', 'profiles', 'tags', 'users']);
    await db.getQueryInterface().dropAllTables();
    if (isPostgres(target)) await db.dropAllSchemas();
    await db.sync();
    await clean.forget();
    await Tag.create({ label: 'a' });
    await clean();
    expect(await Tag.count()).toBe(0);
  });

  it.each(['ALTER TABLE users DROP COLUMN name', 'DROP TABLE post_tags'].slice(isOldSqlite(target) ? 1 : 0))(
    'restores nothing, and says why, after %s',
    async (ddl) => {
      collectWarnings();
      const { Tag, PostTag, old, raw, clean, remember } = await start();
      await old.update({ name: 'Changed' });
      await PostTag.update({ rank: 1 }, { where: {} });
      await Tag.create({ label: 'a' });
      await raw(ddl);
      const untouched = await remember();
      expect(await failureOf(clean())).toMatchObject({
        code: 'CANNOT_UNDO',
        message: expect.stringMatching(/"(users|post_tags)".*DDL.*forget/),
      });
      await untouched();
      await clean.forget();
      await clean();
    },
  );

  it('warns of DDL on a table with rows, but not of setting up empty ones', async () => {
    const warnings = collectWarnings();
    const { Profile, raw, clean } = await start();
    await Profile.sync({ force: true });
    await clean();
    expect(warnings).toEqual([]);
    await raw('DROP TABLE post_tags');
    await clean();
    expect(warnings).toEqual([expect.stringContaining('DROP TABLE post_tags')]);
  });

  it("lets an ignored table's SET NULL do its work", async () => {
    const { User, old, raw, sql, clean } = await start(
      { ignore: ['visits'] },
      'CREATE TABLE visits (user_id int, FOREIGN KEY (user_id) REFERENCES users (id) ON DELETE SET NULL)',
    );
    await old.update({ name: 'Changed' });
    await raw(`INSERT INTO visits VALUES (${(await User.create({ email: 'ann@example.test' })).id})`);
    await clean();
    expect([await sql('SELECT * FROM visits'), await User.count()]).toEqual([[{ user_id: null }], 1]);
  });

  it.each(['trackChanges', 'trackCreated'])(
    'coexists with trackCreated, when %s cleans first',
    async (first) => {
      const { db, raw, clean, unchanged, stopLater } = await start(
        {},
        'CREATE TABLE log (line text)',
        `INSERT INTO log VALUES ('same')`,
      );
      const created = stopLater(trackCreated(db));
      await raw(`INSERT INTO log VALUES ('same')`);
      await raw(`INSERT INTO tags (label) VALUES ('a')`);
      for (const tracker of first === 'trackChanges' ? [clean, created] : [created, clean]) await tracker();
      await unchanged();
    },
  );

  it('coexists with trackInTransaction', async () => {
    const { db, Tag, clean, unchanged, stopLater } = await start();
    await Tag.create({ label: 'committed' });
    const inTransaction = stopLater(trackInTransaction(db));
    await Tag.create({ label: 'rolled back' });
    await inTransaction();
    await clean.stop();
    await inTransaction.stop();
    await unchanged();
  });

  it.runIf(isSqlite(target))(
    'undoes REPLACE through an expression index, null keys, and keeps a full-text index in step',
    async () => {
      const { raw, sql, clean, remember } = await start(
        {},
        'CREATE TABLE words (word text PRIMARY KEY, code text UNIQUE ON CONFLICT REPLACE)',
        'CREATE UNIQUE INDEX loosely ON words (lower(word) DESC)',
        'CREATE VIRTUAL TABLE search USING fts5 (word)',
        'CREATE TRIGGER added AFTER INSERT ON tags BEGIN INSERT INTO search VALUES (NEW.label); END',
        'CREATE TRIGGER removed AFTER DELETE ON tags BEGIN DELETE FROM search WHERE word = OLD.label; END',
        `INSERT INTO words VALUES ('One', 'a'), (NULL, 'b'), (NULL, 'c'), ('two', 'd')`,
      );
      const unchanged = await remember();
      for (const statement of [
        `REPLACE INTO words VALUES ('ONE', 'x')`,
        `INSERT INTO words VALUES (NULL, 'd')`,
        `DELETE FROM words WHERE code = 'b'`,
      ])
        await raw(statement);
      await clean();
      await unchanged();
      await raw(`INSERT INTO tags (label) VALUES ('needle')`);
      await clean();
      expect(await sql(`SELECT * FROM search WHERE search MATCH 'needle'`)).toEqual([]);
    },
  );

  it.runIf(isPostgres(target))('undoes COPY on a connection taken from the pool', async () => {
    const { db, Tag, clean, unchanged } = await start();
    const connection = await db.connectionManager.getConnection();
    await pipeline(Readable.from(['a\nb\n']), connection.query(copyFrom('COPY tags (label) FROM STDIN')));
    db.connectionManager.releaseConnection(connection);
    expect(await Tag.count()).toBe(3);
    await clean();
    await unchanged();
  });

  it.runIf(target.name === 'postgres')(
    'needs no more than the right to make triggers, and names it when it is missing',
    async () => {
      const { sql, url, name, remember } = await openBlog(target);
      await sql(
        `CREATE ROLE ${name} LOGIN PASSWORD 'secret'`,
        `GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO ${name}`,
        `GRANT CREATE ON SCHEMA public TO ${name}`,
      );
      const db = new Sequelize(Object.assign(new URL(url), { username: name, password: 'secret' }).href, {
        logging: false,
      });
      onTestFinished(() =>
        db
          .close()
          .then(() => sql(`DROP OWNED BY ${name} CASCADE`))
          .then(() => admin('postgres').query(`DROP ROLE ${name}`)),
      );
      const [unchanged, schema] = [await remember(), await schemaOf(db)];
      const clean = trackChanges(db);
      const write = () => db.query(`UPDATE tags SET label = 'changed'`);
      expect(await failureOf(write())).toMatchObject({
        code: 'MISSING_PRIVILEGE',
        message: expect.stringMatching(/TRIGGER privilege on .*"tags"/),
      });
      expect(await schemaOf(db)).toEqual(schema);
      await sql(`GRANT TRIGGER ON ALL TABLES IN SCHEMA public TO ${name}`);
      await write();
      expect(await db.getQueryInterface().showAllTables()).toHaveLength(5);
      await clean.stop();
      await unchanged();
      expect(await schemaOf(db)).toEqual(schema);
    },
  );

  describe.runIf(!target.memory)('beside other processes', () => {
    const WRITES = [
      `INSERT INTO tags (label) VALUES ('new')`,
      `UPDATE users SET name = 'Changed'`,
      'DELETE FROM post_tags',
    ];
    const startTest = async (url, mode = 'own') => {
      const test = startNode([script('writer.js'), url, mode, ...WRITES]);
      await test.printed('written');
      return test;
    };
    const kill = async ({ child, finished }) => {
      child.kill('SIGKILL');
      expect((await finished).signal).toBe('SIGKILL');
    };
    // PostgreSQL takes a moment to notice that a client is gone.
    const recovered = (db) =>
      expect
        .poll(() => recoverChanges(db), { timeout: 10_000 })
        .toEqual({ runs: 1, changes: 3, liveRuns: 0 });

    it("undoes a server's writes with connections: 'all', and leaves them with 'own'", async () => {
      const { db, url, Tag, clean, unchanged, stopLater } = await start({ connections: 'all' });
      await clean();
      expect(await runNode([script('writer.js'), url, 'untracked', ...WRITES])).toMatchObject({
        code: 0,
        stderr: '',
      });
      expect(await Tag.count()).toBe(2);
      await clean.stop();
      await unchanged();
      const own = stopLater(trackChanges(db));
      await Tag.create({ label: 'mine' });
      await runNode([script('writer.js'), url, 'untracked', ...WRITES]);
      await own();
      expect((await Tag.findAll({ order: ['id'] })).map(({ label }) => label)).toEqual(['standing', 'new']);
    });

    it.each(['own', 'all'])("recovers from a kill in mid-test with '%s', but not before it", async (mode) => {
      const { db, url, remember } = await openBlog(target);
      const [unchanged, schema] = [await remember(), await schemaOf(db)];
      const test = await startTest(url, mode);
      const asTheTestLeftIt = await remember();
      expect(await recoverChanges(db)).toEqual({ runs: 0, changes: 0, liveRuns: 1 });
      await asTheTestLeftIt();
      await kill(test);
      await recovered(db);
      await unchanged();
      expect(await schemaOf(db)).toEqual(schema);
    });

    it('spares in a recovery the tables that the killed run ignored by a pattern', async () => {
      const { db, url, snapshot } = await openBlog(target);
      const before = await snapshot();
      await kill(await startTest(url, 'ignoring tags'));
      await expect.poll(async () => (await recoverChanges(db)).runs, { timeout: 10_000 }).toBe(1);
      expect(await snapshot()).toEqual({ ...before, tags: [expect.any(String), expect.any(String)] });
    });

    it('recovers from a kill in mid-clean', async () => {
      const { db, url, connect, remember } = await openBlog(target);
      const unchanged = await remember();
      const test = await startTest(url);
      // A server's undo stops at this row with part of its work done; SQLite's stops at its commit, with all of it done.
      const other = connect();
      const transaction = await other.transaction();
      await other.query(`SELECT * FROM users${isSqlite(target) ? '' : ' FOR UPDATE'}`, { transaction });
      test.child.stdin.write('go');
      await test.printed('cleaning');
      await new Promise((resolve) => setTimeout(resolve, 250));
      await kill(test);
      expect((await test.finished).stdout).not.toContain('cleaned');
      await transaction.rollback();
      await recovered(db);
      await unchanged();
    });

    it('tells of leftovers, and leaves them to recoverChanges', async () => {
      const warnings = collectWarnings();
      const { db, url, remember } = await openBlog(target);
      const unchanged = await remember();
      await kill(await startTest(url));
      await expect
        .poll(async () => (await trackChanges(db, { connections: 'all' }).stop(), warnings[0]))
        .toMatch(/3 of its changes.*recoverChanges/);
      await recovered(db);
      await unchanged();
    });

    it('refuses a journal of an unknown format, and leaves it as it is', async () => {
      const { db, url, Tag, sql, remember, stopLater } = await openBlog(target);
      await kill(await startTest(url));
      const prefix = isPostgres(target) ? 'sequelize_tidy.sequelize_tidy' : 'sequelize_tidy';
      expect(await sql(`SELECT version FROM ${prefix}_format`)).toEqual([{ version: 1 }]);
      await sql(`UPDATE ${prefix}_format SET version = 99`);
      const [untouched, journal] = [await remember(), await sql(`SELECT * FROM ${prefix}_journal`)];
      expect(await failureOf(recoverChanges(db))).toMatchObject({
        code: 'JOURNAL_VERSION',
        message: expect.stringContaining('format 99'),
      });
      stopLater(trackChanges(db));
      expect((await failureOf(Tag.create({ label: 'a' }))).code).toBe('JOURNAL_VERSION');
      await untouched();
      expect(await sql(`SELECT * FROM ${prefix}_journal`)).toEqual(journal);
    });

    it('stands behind the test-database guard', async () => {
      const { db, Tag, remember, stopLater } = await openBlog(target, { prefix: 'latest' });
      const [unchanged, schema] = [await remember(), await schemaOf(db)];
      const clean = trackChanges(db);
      for (const refused of [() => Tag.create({ label: 'a' }), clean, () => recoverChanges(db)]) {
        expect(await failureOf(refused())).toMatchObject({
          code: 'NOT_A_TEST_DATABASE',
          message: expect.stringContaining('"latest_'),
        });
      }
      await clean.stop();
      expect(await schemaOf(db)).toEqual(schema);
      const allowed = stopLater(trackChanges(db, { dangerouslyAllowAnyDatabase: true }));
      await Tag.create({ label: 'a' });
      await allowed();
      await unchanged();
    });
  });
});
