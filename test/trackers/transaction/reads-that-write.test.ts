import { expect, it } from 'vitest';
import { failureOf, onEachDatabase } from '../../support/databases';
import { notOwner, start } from './support';

const HIT = {
  postgres: 'CREATE FUNCTION hit() RETURNS int LANGUAGE sql AS $$ INSERT INTO hits VALUES (1) RETURNING 1 $$',
  mysql: 'CREATE FUNCTION hit() RETURNS int READS SQL DATA BEGIN INSERT INTO hits VALUES (1); RETURN 1; END',
};

onEachDatabase(
  (target) => {
    const views = [
      'CREATE VIEW counting AS SELECT hit() AS n',
      'CREATE VIEW outermost AS SELECT n FROM counting',
    ];
    const schema = ['CREATE TABLE hits (n int)', HIT[target.family]];
    const hits = async (value) => Number(await value('SELECT count(*) FROM hits'));

    it("keeps what a view's function wrote when the next statement fails", async () => {
      const { sql, raw, value, clean } = await start(target, schema);
      await sql(...views);
      await raw('SELECT * FROM outermost');
      await failureOf(raw('SELECT * FROM missing'));
      expect(await hits(value)).toBe(1);
      await clean();
      expect(await hits(value)).toBe(0);
    });

    it("rolls it back with the app's transaction, and only with that", async () => {
      const { db, sql, raw, value } = await start(target, schema);
      await sql(...views);
      const transaction = await db.transaction();
      await raw('SELECT * FROM outermost', { transaction });
      await raw('SELECT * FROM counting');
      await transaction.rollback();
      expect(await hits(value)).toBe(1);
    });

    it.runIf(target.family === 'postgres')('finds a view that the test has made', async () => {
      const { raw, each, value } = await start(target, schema);
      await each(...views, 'SELECT * FROM outermost');
      await failureOf(raw('SELECT * FROM missing'));
      expect(await hits(value)).toBe(1);
    });
  },
  (target) => notOwner(target) && target.family !== 'sqlite',
);
