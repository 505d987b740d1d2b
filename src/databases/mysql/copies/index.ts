import type { Copies } from '../../../contracts/copies';
import { OWN_PREFIX } from '../../../schema/table';
import { SHOW_CURRENT_COUNTERS } from '../settings';
import { quote } from '../values';
import { readObjects } from './schema-objects';
import { MysqlServer } from './server';

const COUNTER = /(?<=^\).*?) AUTO_INCREMENT=\d+/m;

export const mysqlCopies: Copies = {
  areFiles: false,
  openServer: (access) => MysqlServer.open(access),

  async definitions(session) {
    const objects = await readObjects(session);
    return new Map(
      objects.map(({ kind, name, sql }) => [`${kind.toLowerCase()} "${name}"`, sql.replace(COUNTER, '')]),
    );
  },

  async counterResets(session, except) {
    await session.run(SHOW_CURRENT_COUNTERS);
    const tables = await session.rows<{ db: string; name: string; type: string; next: string | null }>(`
      SELECT TABLE_SCHEMA AS db, TABLE_NAME AS name, TABLE_TYPE AS type, CAST(AUTO_INCREMENT AS CHAR) AS next FROM information_schema.TABLES
      WHERE TABLE_SCHEMA = DATABASE() AND TABLE_TYPE <> 'VIEW' AND TABLE_NAME NOT LIKE '${OWN_PREFIX}%'`);
    const resets = new Map<string, string>();
    for (const { db, name, type, next } of tables) {
      if (except.some((table) => table.name === name)) continue;
      // MySQL shows no counter for a table that has never had a row.
      const reset =
        type === 'SEQUENCE'
          ? `ALTER SEQUENCE ${quote(name)} RESTART WITH ${await session.value(`SELECT CAST(next_not_cached_value AS CHAR) FROM ${quote(name)}`)}`
          : `ALTER TABLE ${quote(name)} AUTO_INCREMENT = ${next ?? 1}`;
      resets.set(`${db}.${name}`, reset);
    }
    return resets;
  },
};
