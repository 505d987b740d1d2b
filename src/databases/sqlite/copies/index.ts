import type { Copies } from '../../../contracts/copies';
import { OWN_PREFIX } from '../../../schema/table';
import { sqliteCounterReader } from '../journal/counter-reader';
import { text } from '../values';
import { SqliteFolder } from './folder';

const OBJECTS = `FROM sqlite_master WHERE name NOT LIKE '${OWN_PREFIX}%' AND name NOT LIKE 'sqlite\\_%' ESCAPE '\\'`;

export const sqliteCopies: Copies = {
  areFiles: true,
  openServer: (access) => Promise.resolve(new SqliteFolder(access)),

  async definitions(session) {
    const rows = await session.rows<{ name: string; sql: string }>(`
      SELECT type || ' "' || name || '"' AS name, sql ${OBJECTS}
      UNION ALL SELECT 'the user_version', user_version FROM pragma_user_version`);
    return new Map(rows.map(({ name, sql }) => [name, String(sql)]));
  },

  async counterResets(session, except) {
    const positions = await sqliteCounterReader.read(session);
    const tables = await session.rows<{ name: string }>(
      `SELECT name ${OBJECTS} AND type = 'table' AND sql LIKE '%AUTOINCREMENT%'`,
    );
    const resetOf = (name: string): string => {
      const position = positions.find((counter) => counter.name === name)?.value;
      const removal = `DELETE FROM sqlite_sequence WHERE name = ${text(name)}`;
      return position
        ? `${removal}; INSERT INTO sqlite_sequence VALUES (${text(name)}, ${position})`
        : removal;
    };
    return new Map(
      tables
        .filter(({ name }) => !except.some((table) => table.name === name))
        .map(({ name }) => [name, resetOf(name)]),
    );
  },
};
