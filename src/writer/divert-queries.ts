import type { Sequelize, Transaction } from 'sequelize';
import type { InstanceState, StatePart } from '../instance/state';
import { patch, SharedPatch } from '../sequelize/patch';

export type QueryOptions = { transaction?: Transaction | null | undefined } | undefined;
export type TransactionWork = ((transaction: Transaction) => unknown) | undefined;

/** Decides where a call goes. It sends it with the last argument. */
export interface Diverter {
  query(
    sql: unknown,
    options: QueryOptions,
    send: (options: QueryOptions) => Promise<unknown>,
  ): Promise<unknown>;
  transaction(
    options: QueryOptions,
    work: TransactionWork,
    begin: (options: QueryOptions, work: TransactionWork) => Promise<unknown>,
  ): Promise<unknown>;
}

function patchMethods(db: Sequelize, current: () => Diverter | undefined): () => void {
  const methods = db as unknown as Record<
    'query' | 'transaction',
    (...parameters: unknown[]) => Promise<unknown>
  >;
  const [query, transaction] = [methods.query.bind(db), methods.transaction.bind(db)];
  const restores = [
    patch(
      methods,
      'query',
      (sql, options) =>
        current()?.query(sql, options as QueryOptions, (sent) => query(sql, sent)) ?? query(sql, options),
    ),
    patch(methods, 'transaction', (...parameters) => {
      const [options, work] = typeof parameters[0] === 'function' ? [{}, parameters[0]] : parameters;
      return (
        current()?.transaction(options as QueryOptions, work as TransactionWork, transaction) ??
        transaction(...parameters)
      );
    }),
  ];
  return () => restores.forEach((restore) => restore());
}

const DIVERSION: StatePart<SharedPatch> = { name: 'diverted queries', create: () => new SharedPatch() };

/** Hands the instance's `query` and `transaction` to the `current` diverter, if there is one, until the result is called. */
export function divertQueries(instance: InstanceState, current: () => Diverter | undefined): () => void {
  return instance.part(DIVERSION).use(() => patchMethods(instance.db, current));
}
