import type { ListedTable } from '../schema/catalogue';
import type { Routine } from '../schema/hidden-writes';
import type { Table } from '../schema/table';
import type { SqlRunner } from './sql-runner';

/** Asks the database for its functions, procedures and views. */
export interface RoutineReader {
  /** Cheap, and different after any change to them. */
  version(session: SqlRunner): Promise<string>;
  /** `schemas` are those besides the current one that statements have named, where not all are read. */
  read(session: SqlRunner, schemas: string[]): Promise<Routine[]>;
}

/** What an unqualified name means on one connection. */
export interface NameScope {
  schema?: string | undefined;
  /** Temporary tables, in lower case, which hide their namesakes. */
  temporary?: string[];
}

/** Asks the database what its tables are. */
export interface CatalogueReader {
  databaseName(session: SqlRunner): Promise<string>;
  /** Cheap, and different after any change to the schema. */
  schemaVersion(session: SqlRunner): Promise<string>;
  readTables(
    session: SqlRunner,
    schemas: string[],
  ): Promise<{
    tables: ListedTable[];
    defaultSchema: string;
    searchPath?: string[];
    /** The schema may yet change without a new version. */
    isProvisional?: boolean;
  }>;
  /** Whether a table may have been dropped or truncated, and perhaps filled again, between two readings of it. */
  mayBeReplaced(earlier: Table, later: Table): boolean;
  /** Missing where a write itself tells which table it reached. */
  nameScope?(session: SqlRunner): Promise<NameScope>;
  /** Missing where there are no stored routines. */
  routines?: RoutineReader;
  /** Where not every schema is read: the others that refer to this one's tables. Too slow to ask each time. */
  referringSchemas?(session: SqlRunner): Promise<string[]>;
}
