import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { trackInTransaction } from '../../../src';
import { failureOf, isMysql, isOldSqlite, isSqlite, onEachDatabase } from '../../support/databases';
import { openWith } from '../changes/support';
import { start } from './support';

const JARS = 'CREATE TABLE jars (id int PRIMARY KEY, n int)';

/** Calls a method that takes a callback. */
const call = (object, method, ...values) => promisify(object[method]).call(object, ...values);

onEachDatabase((target) => {
  it("rolls back the driver's prepared statements and batches, also as the first thing in a test", async () => {
    const { db, unchanged, stopLater } = await openWith(target, 'CREATE TABLE jars (id int PRIMARY KEY)');
    const clean = stopLater(trackInTransaction(db));
    const connection = await db.connectionManager.getConnection();
    const client = connection.promise?.() ?? connection;
    const statement = await client.prepare('INSERT INTO jars VALUES (?)');
    await statement.execute([1]);
    await statement.close();
    if (client.batch)
      expect(await client.batch('INSERT INTO jars VALUES (?)', [[2], [3]])).toMatchObject({
        affectedRows: 2,
      });
    db.connectionManager.releaseConnection(connection);
    expect(await db.query('SELECT * FROM jars', { type: 'SELECT' })).toHaveLength(client.batch ? 3 : 1);
    await clean();
    await unchanged();
  });

  it('changes the database with changeUser, and refuses the calls that would reset the session', async () => {
    const { db, raw, name, value, column, clean, unchanged } = await start(target, [JARS]);
    await raw('INSERT INTO jars VALUES (1, 1)');
    const connection = await db.connectionManager.getConnection();
    const client = connection.promise?.() ?? connection;
    await client.changeUser({ database: 'information_schema' });
    expect(await value('SELECT database()')).toBe('information_schema');
    await client.changeUser({ database: name });
    await expect(client.changeUser({ user: 'root' })).rejects.toThrow("would end the test's transaction");
    if (client.reset) await expect(client.reset()).rejects.toThrow("would end the test's transaction");
    await raw('INSERT INTO jars VALUES (2, 2)');
    expect(await column('SELECT id FROM jars ORDER BY id')).toEqual([1, 2]);
    await clean();
    await unchanged();
  });

  it('rolls back what was sent as a stream', async () => {
    const { db, clean, unchanged } = await start(target, [JARS]);
    const connection = await db.connectionManager.getConnection();
    const stream = (...call) =>
      target.dialect === 'mariadb' ? connection.queryStream(...call) : connection.query(...call).stream();
    await stream('INSERT INTO jars VALUES (?, 1), (2, 2)', [1]).toArray();
    expect(await stream('SELECT id FROM jars').toArray()).toEqual([{ id: 1 }, { id: 2 }]);
    expect((await failureOf(stream('SELECT * FROM missing').toArray())).errno).toBe(1146);
    await clean();
    await unchanged();
  });
}, isMysql);

onEachDatabase((target) => {
  const INSERT = 'INSERT INTO jars VALUES (?, ?)';
  const begin = async (statements = [JARS]) => {
    const database = await start(target, statements);
    return { ...database, connection: await database.db.connectionManager.getConnection({}) };
  };

  it.each([
    ['run', (connection) => call(connection, 'run', INSERT, 1, 2)],
    ['get', (connection) => call(connection, 'get', INSERT, [1, 2])],
    ['each', (connection) => call(connection, 'each', INSERT, 1, 2, () => {})],
    ['map', (connection) => call(connection, 'map', INSERT, 1, 2)],
    ['prepare', (connection) => call(connection.prepare(INSERT).run(1, 2), 'finalize')],
  ])('rolls back %s as the first thing in a test, and above a kept layer', async (_, write) => {
    const { connection, raw, column, clean, unchanged } = await begin();
    await write(connection);
    expect(await column('SELECT n FROM jars')).toEqual([2]);
    await clean();
    await raw('INSERT INTO jars VALUES (5, 5)').then(clean.keep);
    await write(connection);
    await clean();
    expect(await column('SELECT n FROM jars')).toEqual([5]);
    await clean.stop();
    await unchanged();
  });

  it('answers as the driver does', async () => {
    const { db, connect } = await begin([]);
    const use = async (instance) => {
      const connection = await instance.connectionManager.getConnection({});
      const seen = [];
      await call(connection, 'exec', JARS.replace('TABLE', 'TEMP TABLE'));
      const insert = connection.prepare(INSERT);
      for (const id of [1, 2])
        insert.run(id, id * 10, function () {
          seen.push([this.lastID, this.changes]);
        });
      seen.push((await failureOf(call(insert, 'run', [1, 1]))).code);
      await call(insert, 'finalize');
      const select = connection.prepare('SELECT n FROM jars WHERE id > $id ORDER BY id', { $id: 0 });
      for (const method of ['get', 'get', 'get', 'reset', 'get', 'reset', 'all'])
        seen.push(await call(select, method));
      seen.push(await call(select, 'each', { $id: 1 }, (_, row) => seen.push(row)));
      await call(select, 'finalize');
      if (!isOldSqlite(target)) seen.push(await call(connection, 'get', `${INSERT} RETURNING n`, 3, 30));
      seen.push(await call(connection, 'map', 'SELECT id, n FROM jars'));
      seen.push(await call(connection, 'map', 'SELECT id, n, 1 AS one FROM jars'));
      return seen;
    };
    const usual = await use(connect());
    expect(await use(db)).toEqual(usual);
  });

  it('keeps the order of calls that nobody awaits', async () => {
    const { connection, clean, unchanged } = await begin();
    const rows = await new Promise((resolve) =>
      connection.serialize(() => {
        connection.exec('DELETE FROM jars; CREATE TABLE lids (id int)').run('BEGIN');
        connection.prepare('INSERT INTO lids VALUES (?)').run(1).run(2).finalize();
        connection.run('ROLLBACK').prepare('INSERT INTO lids VALUES (?)').run(3).run(4).finalize();
        connection.all('SELECT id FROM lids', (error, found) => resolve(error ?? found));
      }),
    );
    expect(rows).toEqual([{ id: 3 }, { id: 4 }]);
    await clean();
    await unchanged();
  });

  it('follows each statement of a script', async () => {
    const { connection, raw, value, column, clean, unchanged } = await begin([
      JARS,
      'CREATE TABLE old (jar int REFERENCES jars DEFERRABLE INITIALLY DEFERRED)',
    ]);
    await call(
      connection,
      'exec',
      `BEGIN; INSERT INTO jars VALUES (1, 1); COMMIT; -- and; then
       BEGIN; INSERT INTO jars VALUES (2, 2); ROLLBACK;
       DROP TABLE old;
       CREATE TABLE lids (jar int REFERENCES jars DEFERRABLE INITIALLY DEFERRED);
       CREATE TEMP TRIGGER count AFTER INSERT ON lids BEGIN
         UPDATE jars SET n = CASE WHEN ';' <> '' THEN n + 1 END; UPDATE jars SET n = n * 10;
       END;
       INSERT INTO lids VALUES (1); PRAGMA recursive_triggers = ON`,
    );
    expect(await column('SELECT n FROM jars')).toEqual([20]);
    expect((await failureOf(raw('INSERT INTO lids VALUES (9)'))).parent.code).toBe('SQLITE_CONSTRAINT');
    await clean();
    expect(await value('SELECT * FROM pragma_recursive_triggers')).toBe(0);
    await clean.stop();
    await unchanged();
  });
}, isSqlite);
