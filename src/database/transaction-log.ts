import type { Response } from '../sequelize/drivers/driver';
import type { Connection } from '../sequelize/internals';
import type { Statement } from '../sql/statements';
import type { Table } from './catalogue';
import type { Dialect } from './dialects/dialect';

/** Takes back something that we noted in memory, when the database takes back the write behind it. */
export interface Retraction {
  /** The table that was written to, where the note is about rows. */
  table?: Table;
  run(): void;
}

export interface OpenTransaction {
  connection: Connection;
  retractions: Retraction[];
  savepoints: { name: string | undefined; length: number }[];
  changedSchema: boolean;
  /** SQLite: it began with a savepoint, and ends when that is released. */
  isSavepoint?: boolean;
}

/** Is told what was committed. A tracker that can undo commits keeps the retractions for that day. */
export type CommitListener = (connection: Connection, retractions: Retraction[]) => void;

export function retract(retractions: Retraction[]): void {
  for (const retraction of retractions.toReversed()) retraction.run();
}

/**
 * Follows transactions by the statements on each connection, and not by Sequelize's objects: raw `BEGIN`s
 * count too, and on an in-memory SQLite database every statement joins whichever transaction is open.
 */
export class TransactionLog {
  readonly open = new Map<Connection, OpenTransaction>();
  readonly commitListeners = new Set<CommitListener>();

  /** MySQL has committed their transaction, which Sequelize still takes to be open. */
  private readonly autocommitting = new WeakSet<Connection>();

  constructor(
    private readonly dialect: Dialect,
    private readonly onSchemaChange: () => void,
  ) {}

  /** For a statement that Sequelize sends within a transaction, which may be older than the tracker. */
  assume(connection: Connection): void {
    if (!this.autocommitting.has(connection)) this.begin(connection);
  }

  private commitImplicitly(connection: Connection): void {
    if (this.open.has(connection)) this.autocommitting.add(connection);
    this.end(connection, true);
  }

  private begin(connection: Connection): void {
    if (this.open.has(connection)) return;
    this.open.set(connection, { connection, retractions: [], savepoints: [], changedSchema: false });
  }

  end(connection: Connection, committed: boolean): void {
    const transaction = this.open.get(connection);
    if (!transaction) return;
    this.open.delete(connection);
    if (transaction.changedSchema) this.onSchemaChange();
    if (committed) this.committed(connection, transaction.retractions);
    else retract(transaction.retractions);
  }

  /** Arranges for `retraction` to run if what was just written on this connection is rolled back. */
  unlessCommitted(connection: Connection, retraction: Retraction): void {
    const transaction = this.open.get(connection);
    if (transaction) transaction.retractions.push(retraction);
    else this.committed(connection, [retraction]);
  }

  succeeded(connection: Connection, statements: Statement[], response: Response): void {
    statements.forEach((statement, index) => {
      if (statement.kind === 'begin') this.begin(connection);
      else if (statement.kind === 'rollback') this.end(connection, false);
      // PostgreSQL answers the COMMIT of a failed transaction with ROLLBACK.
      else if (statement.kind === 'commit')
        this.end(connection, response.results[index]?.command !== 'ROLLBACK');
      else if (this.dialect.commitsImplicitly?.(statement)) this.commitImplicitly(connection);
      else if (statement.kind === 'savepoint' && this.dialect.singleWriter && !this.open.has(connection)) {
        this.begin(connection);
        Object.assign(this.open.get(connection) ?? {}, { isSavepoint: true });
      }
      if (/^(begin|commit|rollback)$/.test(statement.kind)) this.autocommitting.delete(connection);
      this.follow(this.open.get(connection), statement);
    });
  }

  failed(connection: Connection, statements: Statement[], error: unknown): void {
    const failure = this.dialect.classify(error);
    for (const statement of statements) {
      if (statement.kind === 'ddl') this.onSchemaChange();
      // The commit comes first, unless the statement could not even be read.
      if (this.dialect.commitsImplicitly?.(statement) && failure !== 'syntax')
        this.commitImplicitly(connection);
      const commitFailed = statement.kind === 'commit' && !this.dialect.survivesFailedCommit;
      if (statement.kind === 'rollback' || commitFailed || failure === 'rolled back')
        this.end(connection, false);
    }
  }

  private committed(connection: Connection, retractions: Retraction[]): void {
    for (const listener of this.commitListeners) listener(connection, retractions);
  }

  private follow(transaction: OpenTransaction | undefined, { kind, savepoint: name }: Statement): void {
    if (kind === 'ddl' || (kind === 'rollbackTo' && transaction?.changedSchema)) this.onSchemaChange();
    if (!transaction) return;
    const { savepoints, retractions } = transaction;
    if (kind === 'ddl') transaction.changedSchema = true;
    if (kind === 'savepoint') savepoints.push({ name, length: retractions.length });
    if (kind !== 'release' && kind !== 'rollbackTo') return;
    // One that is not listed was set before tracking began, and so before all that we noted.
    const index = savepoints.findLastIndex((savepoint) => savepoint.name === name);
    if (kind === 'rollbackTo') retract(retractions.splice(savepoints[index]?.length ?? 0));
    savepoints.length = kind === 'rollbackTo' ? index + 1 : Math.max(0, index);
    if (transaction.isSavepoint && savepoints.length === 0) this.end(transaction.connection, true);
  }
}
