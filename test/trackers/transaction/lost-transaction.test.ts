import { once } from 'node:events';
import pg from 'pg';
import { expect, it } from 'vitest';
import { trackCreated, withRollback } from '../../../src';
import { failureOf, isMariadb, isMysql, isPostgres, isSqlite, onEachDatabase } from '../../support/databases';
import { notOwner, open, start } from './support';

const SCHEMA = ['CREATE TABLE jars (id int PRIMARY KEY)'];
const jar = (id) => `INSERT INTO jars VALUES (${id})`;

onEachDatabase((target) => {
  it.runIf(isMariadb(target))('lets no write commit after error 1020', async ({ skip }) => {
    const { raw, sql, track } = await open(target, [
      ...SCHEMA,
      'CREATE TABLE tallies (n int)',
      'INSERT INTO tallies VALUES (0)',
    ]);
    if ((await sql("SHOW VARIABLES LIKE 'innodb_snapshot_isolation'")).length === 0) skip();
    await raw('SET SESSION innodb_snapshot_isolation = ON');
    const clean = track();
    await raw(jar(1));
    await raw('SELECT * FROM tallies');
    await sql('UPDATE tallies SET n = 1');
    expect(await failureOf(raw('UPDATE tallies SET n = 2'))).toMatchObject({
      code: 'CONNECTION_LOST',
      cause: { errno: 1020 },
    });
    expect((await failureOf(raw(jar(2)))).code).toBe('CONNECTION_LOST');
    expect((await failureOf(clean())).code).toBe('CONNECTION_LOST');
    await raw(jar(3));
    await clean();
    expect(await sql('SELECT * FROM jars')).toEqual([]);
  });

  it.runIf(isMariadb(target))('has trackCreated remove what commits after error 1020', async ({ skip }) => {
    const { db, raw, sql, stopLater } = await open(target, [
      ...SCHEMA,
      'CREATE TABLE tallies (n int)',
      'INSERT INTO tallies VALUES (0)',
    ]);
    if ((await sql("SHOW VARIABLES LIKE 'innodb_snapshot_isolation'")).length === 0) skip();
    await raw('SET SESSION innodb_snapshot_isolation = ON');
    const clean = stopLater(trackCreated(db, { onChangedRows: 'ignore' }));
    const transaction = await db.transaction();
    await raw(jar(1), { transaction });
    await raw('SELECT * FROM tallies', { transaction });
    await sql('UPDATE tallies SET n = 1');
    expect((await failureOf(raw('UPDATE tallies SET n = 2', { transaction }))).parent.errno).toBe(1020);
    await raw(jar(2), { transaction });
    await transaction.rollback();
    await sql(jar(1));
    await clean();
    expect(await sql('SELECT * FROM jars')).toEqual([{ id: 1 }]);
  });

  it.runIf(isMysql(target))('lets no write commit after a deadlock', async () => {
    const { raw, connect, clean, unchanged } = await start(target, [...SCHEMA, jar(1), jar(2)]);
    const lock = (id) => `SELECT * FROM jars WHERE id = ${id} FOR UPDATE`;
    const other = connect();
    const transaction = await other.transaction();
    // The server rolls back the transaction that has written less.
    for (const sql of [10, 11, 12, 13, 14].map(jar).concat(lock(1))) await other.query(sql, { transaction });
    await raw(lock(2));
    const [error] = await Promise.all([failureOf(raw(lock(1))), other.query(lock(2), { transaction })]);
    await transaction.rollback();
    expect(error).toMatchObject({ code: 'CONNECTION_LOST', cause: { errno: 1213 } });
    expect((await failureOf(raw(jar(3)))).code).toBe('CONNECTION_LOST');
    expect((await failureOf(clean())).code).toBe('CONNECTION_LOST');
    await unchanged();
  });

  it.runIf(!isSqlite(target))("takes in what the app sends through the driver's own calls", async () => {
    const { db, column, clean, unchanged } = await start(target, SCHEMA);
    const connection = await db.connectionManager.getConnection({});
    if (isPostgres(target)) await once(connection.query(new pg.Query(jar(1))), 'end');
    else {
      const driver = connection.promise?.() ?? connection;
      await driver.beginTransaction();
      await driver.execute('INSERT INTO jars VALUES (?)', [1]);
      await driver.commit();
    }
    expect(await column('SELECT id FROM jars')).toEqual([1]);
    await clean();
    await unchanged();
  });

  it.runIf(isMysql(target))('goes on after an error that has left the transaction standing', async () => {
    const { raw, connect, column, clean, unchanged } = await start(target, [...SCHEMA, jar(1)]);
    const other = connect();
    const transaction = await other.transaction();
    await other.query('SELECT * FROM jars WHERE id = 1 FOR UPDATE', { transaction });
    await raw(jar(2));
    await failureOf(raw('SELECT * FROM jars WHERE id = 1 FOR UPDATE NOWAIT'));
    await failureOf(raw('CALL missing()'));
    await transaction.rollback();
    expect(await column('SELECT id FROM jars ORDER BY id')).toEqual([1, 2]);
    await clean();
    await unchanged();
  });

  it.runIf(isMysql(target)).each([
    ['a statement that is on no list', 'ANALYZE LOCAL TABLE jars'],
    ['a procedure that begins again', 'CALL restarts()'],
    ['a procedure that then fails', 'CALL fails()'],
  ])('finds out that %s has committed', async (_, statement) => {
    const { db, raw, sql, clean } = await start(target, [
      ...SCHEMA,
      `CREATE PROCEDURE restarts() BEGIN COMMIT; START TRANSACTION; ${jar(5)}; END`,
      `CREATE PROCEDURE fails() BEGIN COMMIT; ${jar(1)}; END`,
    ]);
    await raw(jar(1));
    expect((await failureOf(raw(statement))).code).toBe('IMPLICIT_COMMIT');
    expect((await failureOf(raw(jar(2)))).code).toBe('IMPLICIT_COMMIT');
    expect((await failureOf(clean())).code).toBe('IMPLICIT_COMMIT');
    await clean.stop();
    expect((await failureOf(withRollback(db, () => raw(jar(3)).then(() => raw(statement))))).code).toBe(
      'IMPLICIT_COMMIT',
    );
    await raw(jar(4));
    expect(await sql('SELECT id FROM jars ORDER BY id')).toEqual([{ id: 1 }, { id: 3 }, { id: 4 }]);
  });

  it.runIf(isSqlite(target))('goes on after keep() has found the transaction lost', async () => {
    const { raw, clean, unchanged } = await start(target, [...SCHEMA, jar(1)]);
    await failureOf(raw('INSERT OR ROLLBACK INTO jars VALUES (1)'));
    expect((await failureOf(clean.keep())).code).toBe('CONNECTION_LOST');
    expect((await failureOf(clean())).code).toBe('CONNECTION_LOST');
    await raw(jar(2));
    await clean();
    await unchanged();
  });

  it.runIf(isPostgres(target))('refuses PREPARE TRANSACTION', async () => {
    const { commit, clean, unchanged } = await start(target, SCHEMA);
    expect((await failureOf(commit(jar(1), "PREPARE TRANSACTION 'later'"))).code).toBe('IMPLICIT_COMMIT');
    await clean();
    await unchanged();
  });
}, notOwner);
