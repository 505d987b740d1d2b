import type { CatalogueReader } from '../../contracts/catalogue-reader';
import type { SqlRunner } from '../../contracts/sql-runner';
import type { Table } from '../../schema/table';
import { internals } from '../../sequelize/internals';
import { readSystemRows } from './catalogue-query';
import { listTables } from './describe-tables';
import { postgresRoutines } from './routines';
import { SCHEMA_VERSION } from './schema-version';

/** Foreign keys are made of triggers on both of their tables, so this sum covers them too. */
export const triggerChecksumOf = (condition: string): string =>
  `(SELECT coalesce(sum(oid::int8), 0) FROM pg_trigger WHERE tgrelid ${condition})`;

/** The schemas in which an unqualified name is sought, given the connection's. */
function searchPathOf({ db }: SqlRunner, current: string[]): string[] {
  const { schema, searchPath = 'DEFAULT', dialectOptions } = internals(db).options;
  // With this option each query sets the path anew, so the connection's says nothing.
  const configured =
    searchPath === 'DEFAULT'
      ? ['public']
      : searchPath.split(',').map((name) => name.trim().replace(/^["']|["']$/g, ''));
  return [...(schema ? [schema] : []), ...(dialectOptions?.prependSearchPath ? configured : current)];
}

/** The number of the file that holds the table's rows, or each partition's, by oid. */
export const filesOf = ({ generation }: Table): Map<string, string> => generation as Map<string, string>;

export const postgresCatalogue: CatalogueReader = {
  databaseName: async (session) => (await session.value('SELECT current_database()::text')) ?? '',

  schemaVersion: async (session) => (await session.value(SCHEMA_VERSION)) ?? '',

  // A truncated table gets a new file. So does one that is rewritten, which cannot be told from that.
  mayBeReplaced(earlier, later) {
    const files = filesOf(later);
    return [...filesOf(earlier)].some(([oid, file]) => (files.get(oid) ?? file) !== file);
  },

  routines: postgresRoutines,

  async readTables(session) {
    const { rows, searchPath: current } = await readSystemRows(session);
    const [defaultSchema = 'public', ...searchPath] = searchPathOf(session, current);
    return { defaultSchema, searchPath, tables: listTables(rows) };
  },
};
