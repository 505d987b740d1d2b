import type { Sequelize } from 'sequelize';
import type { Driver, ResultRow } from '../../sequelize/drivers/driver';
import type { Statement } from '../../sql/statements';
import type { Syntax } from '../../sql/tokens';
import type { Deadline } from '../../support/clock';
import type { Catalogue, Column, Table, TableDescription } from '../catalogue';
import type { Session } from '../session';
import type { Restore } from '../transact';
import type { Exact, Value } from '../values';

/** How values are spelled. */
export interface ValueSyntax {
  quote(name: string): string;
  /** A string literal. */
  text(text: string): string;
  /** SQL that reads a column, or an expression meant for it, as an {@link Exact}. */
  exact(column: Column, expression?: string): string;
  /** The literal that gives that value again. */
  literal(column: Column, exact: Exact): string;
  /** That value, as its column's type would have it written. */
  toValue(column: Column, exact: string): Value;
  /** That value for JavaScript: a number or boolean where that loses nothing, bytes, or else text. */
  decode(column: Column, exact: string): unknown;
  /** The literal for a value. Throws, with the reason, if the column cannot hold it. */
  encode(column: Column, value: Value): string;
  /** SQL for `'=' + exact`, or `''` for null, that compares byte by byte. */
  comparable(exact: string): string;
  /** What stands inside `(a, b) IN (…)`. */
  tupleSet(columns: readonly Pick<Column, 'type'>[], tuples: readonly string[][]): string;
}

export interface CatalogueReader {
  databaseName(session: Session): Promise<string>;
  /** Cheap, and different after any change to the schema. */
  schemaVersion(session: Session): Promise<string>;
  readTables(
    session: Session,
    schemas: string[],
  ): Promise<{ tables: TableDescription[]; defaultSchema: string; searchPath?: string[] }>;
  /** Where not every schema is read: the others that refer to this one's tables. Too slow to ask each time. */
  referringSchemas?(session: Session): Promise<string[]>;
}

/** `conflict` is worth a second try; `rolled back` too, and it has ended the whole transaction. */
export type Failure = 'lock' | 'conflict' | 'rolled back' | 'stale' | 'privilege' | 'syntax';

export interface Transactions {
  /** Starts a transaction that will write. */
  begin: string[];
  /** Starts a transaction that reads one consistent state. */
  beginSnapshot: string[];
  survivesFailedCommit: boolean;
  /** A failed statement fails its whole transaction. */
  abortsOnError: boolean;
  /** Only one transaction can write at a time. */
  singleWriter: boolean;
  /** Every query and transaction of this instance uses the same connection. */
  hasOneConnection?(db: Sequelize): boolean;
  /** Ends a `SELECT` that must see rows committed since its transaction began. */
  latestRows: string;
  commitsImplicitly?(statement: Statement): boolean;
  /** After a failed statement: whether the transaction around it is still there. Throws if the connection is not. */
  stillInTransaction(session: Session, error: unknown): Promise<boolean>;
  classify(error: unknown): Failure | undefined;
  limitWaiting(session: Session, milliseconds: number): Promise<Restore>;
}

/** Deletes from one table, or from a cycle of tables, provided that some queries find nothing. */
export interface Step {
  mustFindNothing: string[];
  deletes: string[];
  cyclic: boolean;
}

export interface Writing {
  /** Deletes by key. */
  deleteRows(table: Table, condition: string, keys: Exact[][]): string;
  /** Deletes no more than `count` of the matching rows. */
  deleteCopies(table: Table, condition: string, count: number): string;
  /** `keys` is empty for a table that has none. */
  lockRows(session: Session, table: Table, condition: string, keys: Exact[][]): Promise<unknown>;
  /** Runs writes that satisfy the foreign keys only as a whole. The caller checks the references that they touch. */
  writeTogether(session: Session, statements: string[]): Promise<unknown>;
  /** Runs the steps as one transaction, in as few round trips as it can. Fails if the catalogue is out of date for these tables. */
  runSteps(
    session: Session,
    steps: Step[],
    context: { catalogue: Catalogue; tables: Table[]; deadline: Deadline },
  ): Promise<void>;
  /** Empties tables, given children first, that no other table's rows point at. */
  emptyTables(session: Session, groups: Table[][]): Promise<void>;
  /** Where Sequelize's own `DROP` cascades: one that fails if a view or another table depends on these. */
  dropTables?(tables: Table[]): string;
  /** Outside a transaction, where it has to be there: turns off foreign keys and their actions. */
  withoutForeignKeys?(session: Session): Promise<Restore>;
  /** What stands between the column list and `VALUES`. */
  overriding: string;
  /** What to write for a column that a row leaves out. */
  defaultValue(column: Column): string;
  /** `INSERT … RETURNING` works. */
  returning: boolean;
  /** Rows in a cycle can go in together with the foreign keys on. */
  checksForeignKeysLate: boolean;
  /** The distance between generated ids, where they have to be counted from the first. */
  counterStep?(session: Session): Promise<bigint>;
  /** Where an id of 0 asks for a generated one: lets it be 0. */
  allowZeroIds?(session: Session): Promise<Restore>;
  /** Gives the values of a row the types that a model would. */
  parseRow?(table: Table, row: ResultRow): void;
}

export interface Counters {
  /** Moves counters past the highest id, and to at least `floor`, but never back. */
  advanceCounters(session: Session, tables: readonly Table[], floor?: number): Promise<void>;
  /** Makes counters go on from the highest id. */
  restartCounters(session: Session, tables: readonly Table[]): Promise<void>;
  /** Setting a counter is DDL that commits, so it cannot be part of a transaction. */
  countersCommit: boolean;
  /**
   * Keeps generated ids clear of written ones up to `highest`: by moving the counter, or, where that
   * cannot be done, by returning the id from which the caller should number the rows itself.
   */
  clearIds(session: Session, table: Table, column: Column, highest: bigint): Promise<bigint | undefined>;
}

export interface Reading {
  /** The rows of a query, as many at a time as `size` says, inside the session's transaction. */
  pages(session: Session, select: string, size: () => number): AsyncIterable<ResultRow[]>;
  /** Where a snapshot cannot set its time zone: the value of a zoned column in UTC. */
  inUtc?(column: Column): string;
}

/** All that differs between databases. */
export interface Dialect extends ValueSyntax, CatalogueReader, Transactions, Reading, Writing, Counters {
  syntax: Syntax;
  driver: Driver;
  /** The driver takes several statements in one text. */
  runsScripts: boolean;
  /** An unqualified name may mean a table outside the default schema. */
  hasSearchPath?: boolean;
}
