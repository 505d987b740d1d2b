import type { Sequelize } from 'sequelize';
import { instanceStateOf } from '../../instance-state-of';
import type { OpenTransaction } from '../../instance/open-transactions';
import type { InstanceState } from '../../instance/state';
import { dropConnections } from '../../sequelize/address';
import { isVirtual } from '../../sequelize/driver';
import { internals } from '../../sequelize/internals';
import { bestEffort } from '../../support/best-effort';
import { Deadline } from '../../support/clock';
import type { Undoer } from './undoer';

/** The app's instances that open the worker's copy, and are not closed. */
export class AppInstances {
  private readonly releases = new Map<InstanceState, () => Promise<void>>();

  constructor(private readonly undoer: Undoer) {}

  /** The instance gets no connection until `whenReady` resolves. */
  add(db: Sequelize, whenReady: () => Promise<void>): void {
    const instance = instanceStateOf('sequelize-tidy', db);
    const manager = internals(db).connectionManager;
    const [acquire, close] = [manager.getConnection.bind(manager), manager.close.bind(manager)];
    // Never taken off, since trackers patch over these and put back what they found.
    manager.getConnection = async (options) => {
      if (this.releases.has(instance)) await whenReady();
      return acquire(options);
    };
    manager.close = () => close().finally(() => void this.release([instance]));
    this.releases.set(instance, this.undoer.include(instance));
  }

  list(): InstanceState[] {
    return [...this.releases.keys()];
  }

  async release(instances: InstanceState[]): Promise<void> {
    for (const instance of instances) {
      const release = this.releases.get(instance);
      this.releases.delete(instance);
      await release?.();
    }
  }

  openTransactions(): OpenTransaction[] {
    return this.list()
      .flatMap(({ transactions }) => transactions.list())
      .filter(({ connection }) => !isVirtual(connection));
  }

  /** Returns whether there was any. */
  async rollBackTransactions(except: OpenTransaction[] = []): Promise<boolean> {
    const open = this.openTransactions().filter((transaction) => !except.includes(transaction));
    for (const { pipeline, transactions } of this.releases.keys()) {
      for (const { connection } of transactions.list().filter((transaction) => open.includes(transaction))) {
        const rollback = pipeline
          .lock(connection)
          .run(() =>
            pipeline.send(connection, { sql: 'ROLLBACK' }, { inTransaction: false, cleaning: true }),
          );
        // It may stand behind a query that waits for a lock.
        await new Deadline(1000).race(bestEffort('roll back a transaction', rollback));
      }
    }
    return open.length > 0;
  }

  /** A pool would keep the process alive for ten more seconds. SQLite's connections do not, and may hold settings. */
  closeIdleConnections(): Promise<void> {
    return this.dropConnections(this.list().filter(({ db }) => !internals(db).connectionManager.connections));
  }

  async dropConnections(instances = this.list()): Promise<void> {
    const dropping = instances.map(({ db }) => bestEffort('close connections', dropConnections(db)));
    await new Deadline(1000).race(Promise.all(dropping));
  }
}
