import type { SqlRunner } from '../../contracts/sql-runner';
import type { Triggers } from '../../contracts/triggers';
import type { Table, Trigger } from '../../schema/catalogue';
import { asTransient } from '../../sql/transient-ddl';
import { quote } from './values';

/** All but those that feed a virtual table. That is neither journalled nor dumped, so only they keep it in step. */
export async function triggersToMute(session: SqlRunner, tables: Table[]): Promise<Trigger[]> {
  const triggers = tables.flatMap((table) => table.triggers);
  if (triggers.length === 0) return [];
  const virtual = await session.rows<{ name: string }>(
    "SELECT lower(name) AS name FROM sqlite_master WHERE sql LIKE 'CREATE VIRTUAL%'",
  );
  const words = (sql: string): string[] => sql.toLowerCase().split(/\W+/);
  return triggers.filter(({ sql }) => !virtual.some(({ name }) => words(sql).includes(name)));
}

/** A trigger cannot be turned off, but dropping it is part of the transaction. */
export const sqliteTriggers: Triggers = {
  async turnOff(session, tables) {
    const muted = await triggersToMute(session, tables);
    await session.script(asTransient(muted.map(({ name }) => `DROP TRIGGER main.${quote(name)}`)));
    // After a statement that has rolled everything back, they are there already.
    const creations = muted.map(({ sql }) => sql.replace(/^CREATE TRIGGER/, '$& IF NOT EXISTS'));
    return { beforeCommit: () => session.script(asTransient(creations)) };
  },
};
