import type { CounterReader } from '../../shared/journal';
import { isMissingTable } from '../errors';

/** A rollback takes a counter back with it, but an insert that is ignored or becomes an update does not. */
export const sqliteCounterReader: CounterReader = {
  read: (session) =>
    session
      .rows<{ name: string; value: string }>('SELECT name, CAST(seq AS TEXT) AS value FROM sqlite_sequence')
      // It comes with the first AUTOINCREMENT table.
      .catch((error: Error) => (isMissingTable(error) ? [] : Promise.reject(error))),
  namesOf: ({ name }) => [name],
};
