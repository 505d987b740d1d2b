import type { Sequelize } from 'sequelize';
import type { SqlRunner } from '../../contracts/sql-runner';

const known = new WeakMap<Sequelize, boolean>();

/** Either of Sequelize's dialects speaks to either server. It is asked once. */
export async function isMariadbServer(session: SqlRunner): Promise<boolean> {
  if (!known.has(session.db))
    known.set(session.db, /mariadb/i.test((await session.value('SELECT VERSION()')) ?? ''));
  return known.get(session.db) === true;
}
