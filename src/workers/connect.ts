import type { Sequelize } from 'sequelize';
import type { Copies, DatabaseServer } from '../contracts/copies';
import { databaseOf } from '../databases';
import { asTidyError } from '../errors';
import { internals } from '../sequelize/internals';
import { Session } from '../session/session';
import { restoring } from '../session/transact';
import { bestEffort } from '../support/best-effort';
import { Deadline } from '../support/clock';
import { newSequelize } from './config/new-sequelize';
import type { Settings } from './settings';

const SQLITE_READ_ONLY = 1;

const copiesOf = ({ addresses: [{ dialect }] }: Settings): Copies =>
  databaseOf({ getDialect: () => dialect }).copies;

/** An instance of our own for a database beside the configured one, or with no location for the server alone. */
export function instanceAt(settings: Settings, location: string | undefined): Sequelize {
  const { connection, addresses } = settings;
  const dialectOptions: Record<string, unknown> = { ...connection.dialectOptions };
  delete dialectOptions.database;
  if (!copiesOf(settings).areFiles)
    return newSequelize({ options: { ...connection, dialectOptions, database: location } });
  dialectOptions.mode = location === addresses[0].location ? SQLITE_READ_ONLY : undefined;
  return newSequelize({ options: { ...connection, dialectOptions, storage: location } });
}

async function connect(
  settings: Settings,
  location: string | undefined,
): Promise<{ session: Session; close(): Promise<void> }> {
  const db = instanceAt(settings, location);
  const { connectionManager: manager, options } = internals(db);
  const connection = await manager.getConnection({}).catch(async (error: unknown) => {
    // sqlite3 never answers the closing of a file that it could not open.
    await new Deadline(100).race(bestEffort('close the instance', db.close()));
    const [{ host, port }] = settings.addresses;
    throw asTidyError(
      error,
      'DATABASE_ERROR',
      `Could not connect to ${host ? `the server at ${host}:${port}` : location}`,
    );
  });
  // Sequelize opens one more connection to ask for this.
  settings.connection.databaseVersion ||= options.databaseVersion as string;
  const dialect = databaseOf(db);
  return {
    session: Session.direct(db, dialect, connection),
    close() {
      manager.releaseConnection(connection);
      return db.close();
    },
  };
}

export async function withSessionAt<T>(
  settings: Settings,
  location: string,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const connection = await connect(settings, location);
  return restoring(
    () => connection.close(),
    () => work(connection.session),
  );
}

export function openServer(settings: Settings): Promise<DatabaseServer> {
  const { addresses, folder, prefix } = settings;
  return copiesOf(settings).openServer({
    configured: addresses[0].location,
    folder,
    prefix,
    connect: (location) => connect(settings, location),
  });
}

export async function withServer<T>(
  settings: Settings,
  work: (server: DatabaseServer) => Promise<T>,
): Promise<T> {
  const server = await openServer(settings);
  return restoring(
    () => server.close(),
    () => work(server),
  );
}
