import { describe, expect, it } from 'vitest';
import { onEachDatabase } from '../../support/databases';
import { ADD, asSuperuser, trackJars } from './support';

onEachDatabase((target) => {
  const trackWith = (definitions, options) => trackJars(target, definitions, options);
  const archiver = (name) =>
    `CREATE FUNCTION ${name}() RETURNS int LANGUAGE plpgsql AS 'BEGIN CREATE TABLE archive AS SELECT * FROM jars; RETURN 1; END'`;

  it.each([
    'SELECT archives()',
    'BEGIN; SELECT archives(); COMMIT',
    'COMMIT; SELECT archives()',
    'SELECT archives(); DROP FUNCTION archives',
    'SELECT archives(); COMMIT; SELECT 1 / 0',
    'INSERT INTO jars (size) VALUES (archives())',
    `${archiver('late')}; SELECT late(); DROP FUNCTION late`,
    `CREATE FUNCTION late() RETURNS int LANGUAGE sql AS 'SELECT archives()'; SELECT late()`,
  ])('warns of a function that makes and fills a table: %s', async (query) => {
    const { db, sql, clean, warnings } = await trackWith(archiver('archives'));
    await db.query(query).catch((error) => expect(error.message).toBe('division by zero'));
    await clean();
    expect(await sql('SELECT size FROM archive')).toEqual([{ size: -1 }]);
    const expected = query.startsWith('INSERT')
      ? /rows stay in "archive"/
      : /does not undo DDL.*(archives|late)\(\)/;
    expect(warnings).toContainEqual(expect.stringMatching(expected));
  });

  it.each([
    'SELECT archives(); SELECT 1 / 0',
    `${archiver('late')}; SELECT abs(1)`,
    'BEGIN; INSERT INTO jars (size) VALUES (archives()); ROLLBACK',
  ])('is silent if no such function has left a table: %s', async (query) => {
    const { db, clean, warnings } = await trackWith(archiver('archives'));
    await db.query(query).catch((error) => expect(error.message).toBe('division by zero'));
    await clean();
    expect(warnings).toEqual([]);
  });

  describe('with a trigger that makes tables on demand', () => {
    const ROUTING = `CREATE TABLE log (line text);
      CREATE FUNCTION route() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        EXECUTE format('CREATE TABLE IF NOT EXISTS jars_%1$s (size int); INSERT INTO jars_%1$s VALUES (%1$s)', NEW.size);
        RETURN NULL; END $$;
      CREATE TRIGGER route BEFORE INSERT ON jars FOR EACH ROW EXECUTE FUNCTION route()`;

    it.each([
      [[ADD]],
      [[ADD, `INSERT INTO log VALUES ('a')`, ADD]],
      [[ADD, 'CREATE TABLE IF NOT EXISTS log (line text)', ADD]],
      [[`DO 'BEGIN ${ADD}; END'`]],
    ])('warns of the first row, and undoes the later ones: %j', async (queries) => {
      const { db, sql, clean, warnings } = await trackWith(ROUTING);
      for (let test = 0; test < 2; test++) {
        for (const query of queries) await db.query(query);
        await clean();
        expect(await sql('SELECT * FROM jars_1')).toEqual([{ size: 1 }]);
        expect(warnings).toEqual([expect.stringContaining('its first rows stay in "jars_1"')]);
      }
    });

    it('is silent about a table that another connection has made, empty or between tests', async () => {
      const { db, sql, clean, warnings } = await trackWith(ROUTING);
      await db.query(`INSERT INTO log VALUES ('a')`);
      await sql('CREATE TABLE empty (n int)');
      await db.query('INSERT INTO empty VALUES (1)');
      await clean();
      await sql('CREATE TABLE seeded AS SELECT 1');
      const transaction = await db.transaction();
      await db.query(`INSERT INTO log VALUES ('a')`, { transaction });
      await transaction.rollback();
      await clean();
      expect(warnings).toEqual([]);
    });

    it('is silent about a table that is ignored or rolled back', async () => {
      const { db, clean, warnings } = await trackWith(ROUTING, { ignore: ['jars_1'] });
      await db.query(ADD);
      const transaction = await db.transaction();
      await db.query('INSERT INTO jars (size) VALUES (2)', { transaction });
      await db.query(`INSERT INTO log VALUES ('a')`, { transaction });
      await transaction.rollback();
      await clean();
      expect(warnings).toEqual([]);
    });
  });
}, asSuperuser);
