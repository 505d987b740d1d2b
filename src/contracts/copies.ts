import type { Table } from '../schema/table';
import type { SqlRunner } from './sql-runner';

export interface OpenConnection {
  session: SqlRunner;
  close(): Promise<void>;
}

/** How to reach the configured database's neighbours. A location is a database's name, or a file's path. */
export interface ServerAccess {
  /** The location of the configured database. */
  configured: string;
  /** Where databases that are files are kept. */
  folder: string;
  /** What the names of all our databases start with. */
  prefix: string;
  connect(location: string | undefined): Promise<OpenConnection>;
}

/** Makes, marks, locks and drops whole databases. It does not judge whose they are. */
export interface DatabaseServer {
  locationOf(name: string): string;
  exists(location: string): Promise<boolean>;
  /** The databases whose names have the prefix, with their marks. An empty mark is of one that was only just made. */
  list(): Promise<Map<string, string | undefined>>;
  /** Other connections cannot have this name's lock until `unlock`, `close` or the end of the process. */
  tryLock(name: string): Promise<boolean>;
  unlock(name: string): Promise<void>;
  /** An empty database, or a copy of the one at `source`. It bears the mark from the start. */
  create(name: string, mark: string, source?: string): Promise<void>;
  /** As `create`, in the place of one that others may be connected to. */
  replace(name: string, mark: string, source: string): Promise<void>;
  mark(name: string, mark: string): Promise<void>;
  /** Readies a template for being copied, once all is written. */
  seal(name: string): Promise<void>;
  /** Also if others are connected to it. */
  drop(name: string): Promise<void>;
  close(): Promise<void>;
}

/** What it takes to give each worker a copy of a database, and to tell whether that is still as it was made. */
export interface Copies {
  /** A database is a file, which Sequelize's option `storage` names. */
  areFiles: boolean;
  openServer(access: ServerAccess): Promise<DatabaseServer>;
  /** Every object of the schema but our own, by a name for people, with a text that changes when it does. */
  definitions(session: SqlRunner): Promise<Map<string, string>>;
  /** For each counter but those of these tables, the statement that puts it back to where it is now. */
  counterResets(session: SqlRunner, except: readonly Table[]): Promise<Map<string, string>>;
}
