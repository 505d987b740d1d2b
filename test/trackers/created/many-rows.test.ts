import { expect, it } from 'vitest';
import { isMariadb, isSqlite, onEachDatabase } from '../../support/databases';
import { openJars } from './support';

const LIDS = 'CREATE TABLE lids (id $ID, jar int, FOREIGN KEY (jar) REFERENCES jars (id) ON DELETE CASCADE)';

onEachDatabase(
  (target) => {
    it.each([
      ['in one go', []],
      ['with checks', [LIDS]],
    ])("removes many rows %s without waiting for another connection's transaction", async (_, statements) => {
      const { raw, connect, clean, labels } = await openJars(target, statements, { timeout: 1000 });
      const other = connect();
      const transaction = await other.transaction();
      await other.query(`INSERT INTO jars (label) VALUES ('other')`, { transaction });
      await raw(
        `INSERT INTO jars (label) VALUES ${Array.from({ length: 401 }, (_, at) => `('${at}')`).join()}`,
      );
      await clean().finally(() => transaction.commit());
      expect(await labels()).toEqual(['old', 'other']);
    });
  },
  (target) => !isSqlite(target),
);

onEachDatabase((target) => {
  it('scans a table only once when its key is a hash', async () => {
    const statements = ['CREATE TABLE links (url text NOT NULL UNIQUE)', `INSERT INTO links VALUES ('old')`];
    const { raw, clean, unchanged } = await openJars(target, statements, {}, { pool: { max: 1 } });
    const rowsScanned = async () =>
      Number((await raw(`SHOW SESSION STATUS LIKE 'Handler_read_rnd_next'`, { type: 'SELECT' }))[0].Value);
    await raw(`INSERT INTO links VALUES ${Array.from({ length: 401 }, (_, at) => `('${at}')`).join()}`);
    const before = await rowsScanned();
    await clean();
    expect((await rowsScanned()) - before).toBeLessThan(2000);
    await unchanged();
  });
}, isMariadb);
