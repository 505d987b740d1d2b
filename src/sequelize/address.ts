import { resolve } from 'node:path';
import type { Sequelize } from 'sequelize';
import { internals } from './internals';

/** Where a database is. */
export interface Address {
  dialect: string;
  host?: string;
  port?: number | string;
  /** The database's name. For SQLite, the absolute path of its file, or `:memory:`. */
  location: string;
}

/** One of the places in which an instance keeps a server and a database. */
interface ConnectionConfig {
  host?: string;
  port?: number | string;
  database?: string;
  dialectOptions?: { database?: string; host?: string; port?: number | string };
}

interface Configs extends ConnectionConfig {
  replication?: { write?: ConnectionConfig; read?: ConnectionConfig | ConnectionConfig[] } | false;
}

const replicasOf = ({ replication }: Configs): ConnectionConfig[] =>
  replication ? [replication.read ?? []].flat() : [];
const primaryOf = (configs: Configs): ConnectionConfig =>
  (configs.replication && configs.replication.write) || configs;

/** The settings with which the pool connects to the primary. */
export const primarySettingsOf = (db: Sequelize): object => primaryOf(internals(db).connectionManager.config);

/** The primary's address, and then those of the replicas. */
export function addressesOf(db: Sequelize): [Address, ...Address[]] {
  const { connectionManager, options } = internals(db);
  const dialect = db.getDialect();
  if (dialect === 'sqlite') {
    // Sequelize takes the host for the file, if there is no `storage`.
    const storage = options.storage ?? options.host ?? ':memory:';
    return [{ dialect, location: storage === ':memory:' || storage === '' ? ':memory:' : resolve(storage) }];
  }
  const configs = connectionManager.config as Configs;
  const addressOf = ({ host, port, database = '' }: ConnectionConfig): Address => ({
    dialect,
    host,
    port,
    location: database,
  });
  return [addressOf(primaryOf(configs)), ...replicasOf(configs).map(addressOf)];
}

/** Makes the instance's next connections go to `target`. A replica would not have that database, or not yet. */
export function pointAt(db: Sequelize, target: Address): void {
  const { connectionManager, options } = internals(db);
  if (target.dialect === 'sqlite') {
    options.storage = target.location;
    return;
  }
  const [primary] = addressesOf(db);
  const { host, port, location: database } = target;
  // The app may have frozen or shared these two, so what lies below them is replaced and not changed.
  for (const holder of [db.config, options] as Configs[]) {
    if (holder.dialectOptions?.database) holder.dialectOptions = { ...holder.dialectOptions, database };
    if (holder.database !== undefined || holder === db.config) holder.database = database;
  }
  const configs = connectionManager.config as Configs;
  const replicas = replicasOf(configs).filter((replica) => replica.database === primary.location);
  for (const config of [configs, primaryOf(configs), ...replicas]) {
    Object.assign(config, { host, port, database });
    // A URL puts its parts there too.
    if (config.dialectOptions?.database)
      config.dialectOptions = { ...config.dialectOptions, host, port, database };
  }
}

/** Closes the connections that nobody holds. SQLite has no pool, so there it closes all. The instance opens others. */
export async function dropConnections(db: Sequelize): Promise<void> {
  const { pool, connections } = internals(db).connectionManager;
  const open = Object.entries(connections ?? {});
  for (const [key] of open) delete connections?.[key];
  await Promise.all(open.map(([, connection]) => new Promise((done) => connection.close(done))));
  if (!connections) await pool?.destroyAllNow();
}

export function hasConnections(db: Sequelize): boolean {
  const { pool, connections = {}, versionPromise } = internals(db).connectionManager;
  return (
    Object.keys(connections).length > 0 || Boolean(versionPromise) || Boolean((pool?.write ?? pool)?.size)
  );
}
