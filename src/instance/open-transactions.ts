import type { Sequelize } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import type { Table } from '../schema/table';
import type { Response } from '../sequelize/driver';
import type { Connection } from '../sequelize/internals';
import { isAlive } from '../sequelize/pool';
import {
  hasKeywords,
  isControl,
  isTransactionSetting,
  isWrite,
  type Statement,
  textOf,
  verbOf,
} from '../sql/statements';

/** Takes back something that we noted in memory, when the database takes back the write behind it. */
export interface RollbackHandler {
  /** The table that was written to, where the note is about rows. */
  table?: Table;
  run(): void;
  /** Runs instead, once the write is committed. */
  onCommit?(): void;
}

export interface OpenTransaction {
  connection: Connection;
  rollbackHandlers: RollbackHandler[];
  savepoints: { name: string | undefined; length: number }[];
  changedSchema: boolean;
  /** What a `SET TRANSACTION` just before it asked for, which the server does not show afterwards. */
  isolation: string | undefined;
  /** SQLite: it began with a savepoint, and ends when that is released. */
  isSavepoint?: boolean;
}

/** Is told what was committed. A tracker that can undo commits keeps the handlers, to run them when it does. */
export type CommitListener = (connection: Connection, rollbackHandlers: RollbackHandler[]) => void;

export function runRollbackHandlers(rollbackHandlers: RollbackHandler[]): void {
  for (const handler of rollbackHandlers.toReversed()) handler.run();
}

/**
 * Follows transactions by the statements on each connection, and not by Sequelize's objects: raw `BEGIN`s
 * count too, and on an in-memory SQLite database every statement joins whichever transaction is open.
 */
export class OpenTransactions {
  readonly open = new Map<Connection, OpenTransaction>();
  /** After MySQL's `LOCK TABLES`, which a transaction of ours would end. */
  readonly holdingTableLocks = new WeakSet<Connection>();
  readonly commitListeners = new Set<CommitListener>();

  /** MySQL has ended their transaction, which Sequelize still takes to be open. */
  private readonly autocommitting = new WeakSet<Connection>();
  /** After MySQL's `SET autocommit = 0`, a write begins a transaction. */
  private readonly beginningImplicitly = new WeakSet<Connection>();
  private readonly nextIsolation = new WeakMap<Connection, string | undefined>();

  constructor(
    private readonly db: Sequelize,
    private readonly dialect: Dialect,
    private readonly onSchemaChange: () => void,
  ) {}

  /** Those that are open. One whose connection has died was rolled back. */
  list(): OpenTransaction[] {
    for (const connection of this.open.keys()) if (!isAlive(this.db, connection)) this.end(connection, false);
    return [...this.open.values()];
  }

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
    this.open.set(connection, {
      connection,
      rollbackHandlers: [],
      savepoints: [],
      changedSchema: false,
      isolation: this.nextIsolation.get(connection),
    });
    this.nextIsolation.delete(connection);
  }

  end(connection: Connection, committed: boolean): void {
    const transaction = this.open.get(connection);
    if (!transaction) return;
    this.open.delete(connection);
    if (transaction.changedSchema) this.onSchemaChange();
    if (committed) this.committed(connection, transaction.rollbackHandlers);
    else runRollbackHandlers(transaction.rollbackHandlers);
  }

  /** Arranges for `handler` to run if what was just written on this connection is rolled back. */
  onRollback(connection: Connection, handler: RollbackHandler): void {
    const transaction = this.open.get(connection);
    if (transaction) transaction.rollbackHandlers.push(handler);
    else this.committed(connection, [handler]);
  }

  succeeded(connection: Connection, statements: Statement[], response: Response): void {
    statements.forEach((statement, index) => {
      if (isWrite(statement) && this.beginningImplicitly.has(connection)) this.begin(connection);
      if (isWrite(statement) || statement.kind === 'read') return;
      const effect = this.dialect.transactions.implicitEffect(statement);
      if (statement.kind === 'begin') this.begin(connection);
      else if (statement.kind === 'rollback') this.end(connection, false);
      // PostgreSQL answers the COMMIT of a failed transaction with ROLLBACK.
      else if (statement.kind === 'commit')
        this.end(connection, response.results[index]?.command !== 'ROLLBACK');
      else if (effect === 'commits') this.commitImplicitly(connection);
      else if (effect === 'begins' && !this.open.has(connection)) {
        this.begin(connection);
        Object.assign(this.open.get(connection) ?? {}, { isSavepoint: true });
      }
      if (/^(begin|commit|rollback)$/.test(statement.kind)) this.autocommitting.delete(connection);
      this.followModes(connection, statement);

      this.follow(this.open.get(connection), statement);
    });
  }

  failed(connection: Connection, statements: Statement[], error: unknown): void {
    const { transactions } = this.dialect;
    const failure = this.dialect.classifyError(error);
    for (const statement of statements) {
      if (statement.kind === 'ddl') this.onSchemaChange();
      // The commit comes first, unless the statement could not even be read.
      if (transactions.implicitEffect(statement) === 'commits' && failure !== 'syntax')
        this.commitImplicitly(connection);
      if (statement.kind !== 'rollback' && transactions.afterFailure(statement, error) !== 'ended') continue;
      if (isControl(statement)) this.end(connection, false);
      else this.endedByServer(connection);
    }
  }

  /** The app may catch the error and go on, and what it writes then commits at once. */
  endedByServer(connection: Connection): void {
    if (this.open.has(connection)) this.autocommitting.add(connection);
    this.end(connection, false);
  }

  /** Transactions that begin without a `BEGIN`, and what is set ahead of one. */
  private followModes(connection: Connection, statement: Statement): void {
    if (isControl(statement) && hasKeywords(statement, 'AND CHAIN')) this.begin(connection);
    if (statement.kind !== 'other') return;
    const words = `${verbOf(statement)} ${statement.tokens[1]?.keyword}`;
    if (/^XA (START|BEGIN)$/.test(words)) this.begin(connection);
    // Whoever commits a prepared transaction is out of sight, so that is reported and its keys are not trusted.
    if (/^(XA (COMMIT|ROLLBACK)|PREPARE TRANSACTION)$/.test(words))
      this.end(connection, words === 'XA COMMIT');
    if (/^(UN)?LOCK TABLES?$/.test(words))
      this.holdingTableLocks[words.startsWith('UN') ? 'delete' : 'add'](connection);
    if (verbOf(statement) !== 'SET') return;
    const text = textOf(statement);
    const autocommit = /\bautocommit\s*=\s*'?(\w+)/i.exec(text)?.[1];
    if (autocommit)
      this.beginningImplicitly[/^(0|off|false)$/i.test(autocommit) ? 'add' : 'delete'](connection);
    if (isTransactionSetting(statement) && !this.open.has(connection))
      this.nextIsolation.set(connection, /LEVEL\s+(SERIALIZABLE|\w+\s+\w+)/i.exec(text)?.[1]);
  }

  private committed(connection: Connection, rollbackHandlers: RollbackHandler[]): void {
    for (const handler of rollbackHandlers) handler.onCommit?.();
    for (const listener of this.commitListeners) listener(connection, rollbackHandlers);
  }

  private follow(transaction: OpenTransaction | undefined, { kind, savepoint: name }: Statement): void {
    if (kind === 'ddl' || (kind === 'rollbackTo' && transaction?.changedSchema)) this.onSchemaChange();
    if (!transaction) return;
    const { savepoints, rollbackHandlers } = transaction;
    if (kind === 'ddl') transaction.changedSchema = true;
    if (kind === 'savepoint') savepoints.push({ name, length: rollbackHandlers.length });
    if (kind !== 'release' && kind !== 'rollbackTo') return;
    // One that is not listed was set before tracking began, and so before all that we noted.
    const index = savepoints.findLastIndex((savepoint) => savepoint.name === name);
    if (kind === 'rollbackTo') runRollbackHandlers(rollbackHandlers.splice(savepoints[index]?.length ?? 0));
    savepoints.length = kind === 'rollbackTo' ? index + 1 : Math.max(0, index);
    if (transaction.isSavepoint && savepoints.length === 0) this.end(transaction.connection, true);
  }
}

/** Whether a tracker has noted rows that it wrote. */
export const hasWritten = ({ rollbackHandlers }: OpenTransaction): boolean =>
  rollbackHandlers.some(({ table }) => table);
