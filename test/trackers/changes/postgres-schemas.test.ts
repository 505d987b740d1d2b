import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { recoverChanges, trackChanges, trackCreated } from '../../../src';
import { collectWarnings, failureOf, hasPoolHooks, onEachDatabase } from '../../support/databases';
import { ADD, asSuperuser, JARS, openWith, openWithRole } from './support';

const CONSTRAINTS = `SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE oid >= 16384 AND conname !~ 'tidy' ORDER BY 1`;

const onDdl = (body, event = 'ddl_command_end') => `
  CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS $f$ DECLARE made text; BEGIN ${body}; END $f$;
  CREATE EVENT TRIGGER on_ddl ON ${event} EXECUTE FUNCTION on_ddl()`;
const AUDIT = `CREATE TABLE audit (id serial PRIMARY KEY, what text);
  CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.audit (what) VALUES (TG_OP); RETURN NULL; END';
  CREATE TRIGGER note AFTER INSERT OR DELETE ON jars FOR EACH ROW EXECUTE FUNCTION note()`;
const EVENT_TRIGGERS = {
  'logs DDL': onDdl('INSERT INTO public.audit (what) VALUES (tg_tag)'),
  'logs DDL always': `${onDdl('INSERT INTO public.audit (what) VALUES (tg_tag)')}; ALTER EVENT TRIGGER on_ddl ENABLE ALWAYS`,
  'audits new tables': onDdl(`
    FOR made IN SELECT object_identity FROM pg_event_trigger_ddl_commands() WHERE object_type = 'table' AND command_tag = 'CREATE TABLE' LOOP
      EXECUTE format('CREATE TRIGGER note AFTER INSERT OR DELETE ON %s FOR EACH ROW EXECUTE FUNCTION public.note()', made);
    END LOOP`),
  'forbids DDL': onDdl(`RAISE 'no DDL here'`, 'ddl_command_start'),
};
const OWN_ALL = 'ALTER TABLE jars OWNER TO $APP; ALTER TABLE audit OWNER TO $APP';

/** Format 1 as the first release installs it, with a dead run that has inserted one jar and changed another. */
const RELEASED_JOURNAL = `
  CREATE SCHEMA sequelize_tidy; SET search_path = sequelize_tidy;
  CREATE TABLE sequelize_tidy_format AS SELECT 1 AS version;
  CREATE TABLE sequelize_tidy_runs (id int PRIMARY KEY, everyone boolean NOT NULL, ignored text NOT NULL);
  CREATE TABLE sequelize_tidy_journal (id int8 GENERATED ALWAYS AS IDENTITY, run int NOT NULL, layer int NOT NULL DEFAULT 2147483647,
    relation oid NOT NULL, action text NOT NULL, earlier text, later text, place tid);
  CREATE INDEX ON sequelize_tidy_journal (run, layer);
  CREATE FUNCTION sequelize_tidy_record() RETURNS trigger LANGUAGE plpgsql AS $f$
    DECLARE owner int := nullif(current_setting('sequelize_tidy.run', true), '');
    BEGIN
      IF owner > 0 THEN
        INSERT INTO sequelize_tidy.sequelize_tidy_journal (run, relation, action, earlier, later, place)
        VALUES (owner, TG_RELID, left(TG_OP, 1), OLD::text, NEW::text, NEW.ctid);
      END IF;
      RETURN NULL;
    END $f$;
  CREATE TRIGGER sequelize_tidy_rows AFTER INSERT OR UPDATE OR DELETE ON public.jars FOR EACH ROW EXECUTE FUNCTION sequelize_tidy_record();
  CREATE TRIGGER sequelize_tidy_truncate BEFORE TRUNCATE ON public.jars EXECUTE FUNCTION sequelize_tidy_record();
  INSERT INTO sequelize_tidy_runs VALUES (7, false, '[]');
  RESET search_path; SET sequelize_tidy.run = 7; UPDATE jars SET size = 9; ${ADD}; RESET sequelize_tidy.run`;

onEachDatabase((target) => {
  describe('beside an event trigger', () => {
    it.each(Object.keys(EVENT_TRIGGERS))('that %s, a superuser leaves no row', async (kind) => {
      const warnings = collectWarnings();
      const { db, sql, unchanged } = await openWith(target, JARS, AUDIT, EVENT_TRIGGERS[kind]);
      const states = await sql('SELECT evtenabled FROM pg_event_trigger');
      const clean = trackChanges(db);
      await db.query(ADD);
      await clean();
      await unchanged();
      await clean.stop();
      await unchanged();
      expect([warnings, await sql('SELECT evtenabled FROM pg_event_trigger')]).toEqual([[], states]);
    });

    it.each(['logs DDL', 'audits new tables'])('that %s, a plain owner leaves no row', async (kind) => {
      const warnings = collectWarnings();
      const { app, unchanged } = await openWithRole(target, JARS, AUDIT, ADD, OWN_ALL, EVENT_TRIGGERS[kind]);
      const clean = trackChanges(app);
      await app.query(`DELETE FROM audit; ${ADD}`);
      await clean();
      await unchanged();
      await clean.stop();
      await unchanged();
      expect(warnings).toEqual([]);
    });

    it('that forbids DDL, a plain owner is refused before any write', async () => {
      const { app, unchanged } = await openWithRole(
        target,
        JARS,
        AUDIT,
        OWN_ALL,
        EVENT_TRIGGERS['forbids DDL'],
      );
      trackChanges(app);
      expect(await failureOf(app.query(ADD))).toMatchObject({
        code: 'MISSING_PRIVILEGE',
        message: expect.stringMatching(/^no DDL here.*"on_ddl"/),
      });
      await unchanged();
    });

    it('whose rows the role may not delete, that is reported', async () => {
      const warnings = collectWarnings();
      const { app } = await openWithRole(
        target,
        JARS,
        'CREATE TABLE audit (what text); ALTER TABLE jars OWNER TO $APP',
        EVENT_TRIGGERS['logs DDL'],
        'ALTER FUNCTION on_ddl SECURITY DEFINER',
      );
      await trackChanges(app)();
      expect(warnings).toEqual([expect.stringMatching(/^An event trigger wrote to "audit"/)]);
    });
  });

  describe('undoes writes after', () => {
    const onDriver = (work) => async (db) => {
      const connection = await db.connectionManager.getConnection({});
      await work(connection).finally(() => db.connectionManager.releaseConnection(connection));
    };
    const inHook = (reset) => async (db) => {
      db.addHook('afterPoolAcquire', (connection) => connection.query(reset));
      await db.query(ADD);
    };
    it.each([
      ...(hasPoolHooks ? ['RESET ALL', 'DISCARD ALL'] : []).map((reset) => [
        `${reset} in a hook`,
        inHook(reset),
      ]),
      ['RESET ALL in the same text', (db) => db.query(`RESET ALL; ${ADD}`)],
      ['RESET ALL in a block', (db) => db.query(`DO 'BEGIN RESET ALL; ${ADD}; END'`)],
      [
        'DISCARD ALL on the driver',
        onDriver((client) => client.query('DISCARD ALL').then(() => client.query(ADD))),
      ],
    ])('%s, and leaves no mark on the connection', async (_, write) => {
      const { connect, unchanged } = await openWith(target, JARS);
      const db = connect({ pool: { max: 1 } });
      const clean = trackChanges(db);
      await db.query(ADD);
      await write(db);
      await db.query(ADD);
      await clean.stop();
      await unchanged();
      const marks = `SELECT concat(current_setting('sequelize_tidy.run', true), (SELECT pg_listening_channels())) AS marks`;
      expect(await db.query(marks, { plain: true })).toEqual({ marks: '' });
    });
  });

  it.each(['before', 'after'])(
    'works beside a publication made %s it starts, also on a table with no key',
    async (when) => {
      const { db, sql, unchanged } = await openWith(target, JARS, 'CREATE TABLE log (line text)');
      const clean = trackChanges(db);
      if (when === 'after') await clean();
      await sql('CREATE PUBLICATION feed FOR ALL TABLES');
      await db.query(`${ADD}; INSERT INTO log VALUES ('a')`);
      await clean();
      if (when === 'before')
        expect(await sql(`SELECT * FROM pg_publication_tables WHERE tablename ~ 'tidy'`)).toEqual([]);
      await clean.stop();
      await unchanged();
      expect(await sql(`SELECT relreplident FROM pg_class WHERE relname = 'log'`)).toEqual([
        { relreplident: 'd' },
      ]);
    },
  );

  describe('with a NOT VALID constraint', () => {
    const SIZES = `CREATE TABLE sizes (id int PRIMARY KEY, name text UNIQUE); INSERT INTO sizes VALUES (5, 'a'), (6, 'b');
      ALTER TABLE jars ADD FOREIGN KEY (size) REFERENCES sizes NOT VALID`;
    it.each([
      ['a check', 'ALTER TABLE jars ADD CHECK (size > 0) NOT VALID'],
      ['a foreign key', SIZES],
      [
        "a domain's check",
        'CREATE DOMAIN size AS int; ALTER TABLE jars ALTER size TYPE size; ALTER DOMAIN size ADD CHECK (VALUE > 0) NOT VALID',
      ],
      [
        'an inherited check',
        'CREATE TABLE pots (size int); ALTER TABLE jars INHERIT pots; ALTER TABLE pots ADD CHECK (size > 0) NOT VALID',
      ],
    ])('puts back a row that is older than %s', async (_, constraint) => {
      const { db, sql, unchanged } = await openWith(target, JARS, constraint);
      const constraints = await sql(CONSTRAINTS);
      const clean = trackChanges(db);
      for (const write of ['UPDATE jars SET size = 5', 'DELETE FROM jars']) {
        await db.query(write);
        await clean();
        await unchanged();
      }
      expect(await sql(CONSTRAINTS)).toEqual(constraints);
    });

    it("does not leave an outsider's row without its parent", async () => {
      const { db, sql, unchanged } = await openWith(target, JARS, SIZES);
      const clean = trackChanges(db);
      await db.query(`INSERT INTO sizes VALUES (1, 'c'); UPDATE sizes SET name = 'd' WHERE id = 5`);
      await sql(ADD);
      expect((await failureOf(clean())).code).toBe('ROW_REFERENCED');
      await sql('DELETE FROM jars WHERE size = 1');
      await clean();
      await unchanged();
    });
  });

  it('lets models sync at the same time', async () => {
    collectWarnings();
    const { db, sql } = await openWith(target);
    const models = Array.from({ length: 8 }, (_, index) =>
      db.define(`Bin${index}`, { label: DataTypes.STRING }),
    );
    const clean = trackChanges(db, { timeout: 30_000 });
    for (let round = 0; round < 4; round++)
      await Promise.all(models.map((model) => model.sync({ force: true })));
    await Promise.all(models.map((model) => model.create()));
    await clean();
    expect(await sql(models.map(({ tableName }) => `TABLE "${tableName}"`).join(' UNION ALL '))).toEqual([]);
  });

  it("uses and recovers the first release's journal, also under a publication", async () => {
    const warnings = collectWarnings();
    const { db, sql, remember, unchanged } = await openWith(target, JARS);
    await sql(RELEASED_JOURNAL, 'CREATE PUBLICATION feed FOR ALL TABLES');
    const asItWasLeft = await remember();
    const clean = trackChanges(db);
    await db.query(`RESET ALL; ${ADD}`);
    await clean.stop();
    await asItWasLeft();
    expect(await recoverChanges(db)).toEqual({ runs: 1, changes: 2, liveRuns: 0 });
    await unchanged();
    expect(warnings).toEqual([expect.stringContaining('2 of its changes')]);
  });

  describe('from PostgreSQL 18 on', () => {
    const openOn18 = async ({ skip }, ...statements) => {
      const database = await openWith(target);
      const [{ server_version_num: version }] = await database.sql('SHOW server_version_num');
      if (Number(version) < 180_000) skip();
      await database.sql(...statements);
      return { ...database, unchanged: await database.remember() };
    };

    it.for(['', 'PRIMARY KEY'])(
      'undoes writes to a table with a virtual column: id int %s',
      async (key, context) => {
        const { db, sql, unchanged } = await openOn18(
          context,
          `CREATE TABLE boxes (id int ${key}, twice int GENERATED ALWAYS AS (side * 2) VIRTUAL, side int)`,
          'INSERT INTO boxes (id, side) VALUES (1, 1)',
          `CREATE TABLE lids (box int ${key && 'REFERENCES boxes'})`,
        );
        const keys = `SELECT oid FROM pg_constraint WHERE contype = 'f'`;
        const before = await sql(keys);
        const clean = trackChanges(db);
        const add = 'INSERT INTO boxes (id, side) VALUES (2, 2)';
        for (const write of [
          add,
          'UPDATE boxes SET side = 3',
          'DELETE FROM boxes',
          `${add}; TRUNCATE boxes CASCADE`,
        ]) {
          await db.query(write);
          await clean();
          await unchanged();
        }
        expect(await sql(keys)).toEqual(before);
      },
    );

    it.for([trackChanges, trackCreated])(
      'a NOT ENFORCED key costs no standing row its value, under $name',
      async (track, context) => {
        const { db, unchanged } = await openOn18(
          context,
          'CREATE TABLE shelves (id int PRIMARY KEY)',
          'CREATE TABLE tins (shelf int REFERENCES shelves ON DELETE SET NULL NOT ENFORCED); INSERT INTO tins VALUES (1)',
        );
        const clean = track(db);
        await db.query('INSERT INTO shelves VALUES (1)');
        await clean.stop();
        await unchanged();
      },
    );
  });
}, asSuperuser);
