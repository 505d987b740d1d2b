import type { Copies } from '../../../contracts/copies';
import { chunk } from '../../../support/collections';
import { APP_SEQUENCES, postgresCounterReader } from '../journal/counter-reader';
import { text } from '../values';
import { readDefinitions } from './definitions';
import { PostgresServer } from './server';

export const postgresCopies: Copies = {
  areFiles: false,
  openServer: (access) => PostgresServer.open(access),
  definitions: readDefinitions,

  async counterResets(session, except) {
    const spared = except.flatMap((table) => postgresCounterReader.namesOf(table));
    const sequences = await session.rows<{ name: string }>(`
      SELECT format('%I.%I', nspname, relname) AS name FROM ${APP_SEQUENCES} AND has_schema_privilege(n.oid, 'USAGE')
        AND has_sequence_privilege(seqrelid, 'SELECT') AND has_sequence_privilege(seqrelid, 'UPDATE')`);
    const resets = new Map<string, string>();
    for (const some of chunk(
      sequences.filter(({ name }) => !spared.includes(name)),
      200,
    )) {
      const rows = await session.rows<{ name: string; position: string }>(
        some
          .map(
            ({ name }) =>
              `SELECT ${text(name)} AS name, last_value || ', ' || is_called AS position FROM ${name}`,
          )
          .join(' UNION ALL '),
      );
      for (const { name, position } of rows) resets.set(name, `SELECT setval(${text(name)}, ${position})`);
    }
    return resets;
  },
};
