import type { Sequelize } from 'sequelize';
import { primarySettingsOf } from './address';
import { type Connection, type ConnectionManager, internals } from './internals';
import { patch } from './patch';

export type Acquire = ConnectionManager['getConnection'];

/** Takes part in the life of a Sequelize instance's pool. */
export interface PoolListener {
  /** Lends a connection of its own in place of a pooled one, or passes with undefined. */
  lend?(acquireBelow: Acquire, options: Parameters<Acquire>[0]): Promise<Connection> | undefined;
  /** Sees each pooled connection before its borrower does. */
  prepare?(connection: Connection): Promise<void> | undefined;
  /** Runs before `db.close()`, which would wait for ever for a connection that is still out. */
  close(): Promise<void>;
}

/** An instance's pool, which is patched while it has listeners. */
export class Pool {
  private readonly lent = new WeakSet<Connection>();
  private readonly listeners: PoolListener[] = [];
  private restores: (() => void)[] = [];
  private pooled: Acquire | undefined;

  constructor(private readonly manager: ConnectionManager) {}

  listen(listener: PoolListener): () => void {
    if (this.listeners.push(listener) === 1) this.install();
    return () => {
      if (!this.listeners.includes(listener)) return;
      this.listeners.splice(this.listeners.indexOf(listener), 1);
      if (this.listeners.length === 0) for (const restore of this.restores) restore();
    };
  }

  /** Whether someone waits for a connection, or one is being opened. */
  get hasWaiting(): boolean {
    const { pool } = this.manager;
    const { waiting = 0, size = 0, using = 0, available = 0 } = pool?.write ?? pool ?? {};
    return waiting > 0 || size > using + available;
  }

  release(connection: Connection): void {
    if (!this.lent.has(connection)) this.manager.releaseConnection(connection);
  }

  /** Closes a connection instead of giving it back. The pool opens another when it needs one. */
  async discard(connection: Connection): Promise<void> {
    if (!this.lent.has(connection)) await this.manager.pool?.destroy(connection);
  }

  /** A connection from the pool itself, even where a listener would lend one. */
  acquirePooled(): Promise<Connection> {
    return this.listeners.length > 0 && this.pooled ? this.pooled({}) : this.manager.getConnection({});
  }

  private install(): void {
    const { manager, listeners, lent } = this;
    const pooled = manager.getConnection.bind(manager);
    const release = manager.releaseConnection.bind(manager);
    const destroy = manager.destroyConnection?.bind(manager);
    const close = manager.close.bind(manager);
    const prepare = (connection: Connection, at: number): Connection | Promise<Connection> => {
      if (at >= listeners.length) return connection;
      const preparing = listeners[at]?.prepare?.(connection);
      return preparing ? preparing.then(() => prepare(connection, at + 1)) : prepare(connection, at + 1);
    };
    // The newest listener is asked first, and borrows from those before it.
    const acquireBelow =
      (above?: PoolListener): Acquire =>
      (options) => {
        for (let at = above ? listeners.indexOf(above) : listeners.length; at > 0; at--) {
          const listener = listeners[at - 1] as PoolListener;
          const loan = listener.lend?.(acquireBelow(listener), options);
          if (loan) return loan.then((connection) => (lent.add(connection), connection));
        }
        return pooled(options).then((connection) => prepare(connection, 0));
      };
    this.pooled = pooled;
    this.restores = [
      patch(manager, 'getConnection', acquireBelow()),
      patch(manager, 'releaseConnection', (connection) => lent.has(connection) || release(connection)),
      patch(manager, 'destroyConnection', async (connection) => {
        if (!lent.has(connection)) await destroy?.(connection);
      }),
      patch(manager, 'close', async () => {
        for (const listener of listeners.toReversed()) await listener.close();
        await close();
      }),
    ];
  }
}

export const isAlive = (db: Sequelize, connection: Connection): boolean =>
  internals(db).connectionManager._validate(connection);

/** A connection with the app's settings that the pool neither counts nor closes. */
export function connectOutsidePool(db: Sequelize): Promise<Connection> {
  return internals(db).connectionManager._connect(primarySettingsOf(db));
}

export const disconnect = (db: Sequelize, connection: Connection): Promise<void> =>
  internals(db).connectionManager._disconnect(connection);
