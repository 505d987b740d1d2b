import { OWN_PREFIX } from '../../../schema/table';
import type { CounterReader } from '../../shared/journal';

/** What follows `FROM` to list the app's sequences, with `n` for their schemas. */
export const APP_SEQUENCES = `pg_sequence JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relpersistence <> 't' AND relname NOT LIKE '${OWN_PREFIX}%'`;

/** A sequence moves although the insert is refused or rolled back, and whoever sent it. */
export const postgresCounterReader: CounterReader = {
  read: (session) =>
    session.rows(`
      SELECT format('%I.%I', nspname, relname) AS name,
        CASE WHEN has_sequence_privilege(seqrelid, 'SELECT, USAGE') THEN pg_sequence_last_value(seqrelid)::text END AS value
      FROM ${APP_SEQUENCES}`),
  namesOf: ({ columns }) => columns.flatMap(({ counter }) => counter ?? []),
};
