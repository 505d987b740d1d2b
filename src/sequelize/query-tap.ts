import type { Sequelize } from 'sequelize';
import { errorField, TidyError } from '../errors';
import { disguise, type Driver, type Request, type Response } from './drivers/driver';
import { internals, transactionInternals, type Connection } from './internals';
import { patch } from './patch';

export type Tap = (connection: Connection, request: Request, inTransaction: boolean) => Promise<Response>;

/**
 * Hands every statement of `db` to `tap` on its way to the driver. This lies below hooks, logging and error
 * formatting, so none of them can hide a statement, and none of them sees what `tap` adds to it.
 */
export function tapQueries(db: Sequelize, driver: Driver, tap: Tap): () => void {
  const { dialect } = internals(db);
  class Query extends dialect.Query {
    override async run(sql: string, parameters: unknown): Promise<unknown> {
      const { connection, options } = this;
      // Sequelize's version check passes a connection dressed up as a transaction.
      const inTransaction = Boolean(
        options.transaction && transactionInternals(options.transaction).sequelize,
      );
      if (!tapped.has(this)) {
        tapped.add(this);
        const methods = driver.methods((request) => tap(connection, request, inTransaction), connection);
        this.connection = disguise(connection, methods);
      }
      try {
        return await super.run(sql, parameters);
      } catch (error) {
        const parent = errorField(error, 'parent');
        throw parent instanceof TidyError ? parent : error;
      }
    }
  }
  // A query object runs follow-up statements through `run` again.
  const tapped = new WeakSet<object>();
  return patch(dialect, 'Query', Query);
}
