import type { SqlRunner } from '../../contracts/sql-runner';
import type { Triggers } from '../../contracts/triggers';
import type { Table, Trigger } from '../../schema/table';
import { identifier, isName, type Token } from '../../sql/tokens';
import { asTransient } from '../../sql/transient-ddl';
import { codeIn, flatTokens } from '../../sql/walk-code';
import { quote } from './values';

/** All but those that feed a virtual table. That is neither journalled nor dumped, so only they keep it in step. */
export async function triggersToMute(session: SqlRunner, tables: Table[]): Promise<Trigger[]> {
  const triggers = tables.flatMap((table) => table.triggers);
  if (triggers.length === 0) return [];
  const virtual = await session.rows<{ name: string }>(
    "SELECT name FROM sqlite_master WHERE sql LIKE 'CREATE VIRTUAL%'",
  );
  const names = new Set(virtual.map(({ name }) => name.toLowerCase()));
  // SQLite takes a string for a table's name too.
  const namesVirtual = (token: Token): boolean =>
    (isName(token) || token.kind === 'string') && names.has(identifier(token, 'sqlite').toLowerCase());
  return triggers.filter(
    ({ sql }) => names.size === 0 || !flatTokens(codeIn(sql, 'sqlite')).some(namesVirtual),
  );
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
