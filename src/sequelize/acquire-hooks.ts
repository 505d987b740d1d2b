import type { Sequelize } from 'sequelize';
import { getOrCreate } from '../support/collections';
import { sharedByCopies } from '../support/shared-by-copies';
import type { Connection } from './internals';
import { patch, SharedPatch } from './patch';
import type { Acquire } from './pool';

interface Hooks {
  hasHook(name: string): boolean | undefined;
  runHooks(name: string, ...parameters: unknown[]): Promise<void>;
}

const HOOKS = ['beforePoolAcquire', 'afterPoolAcquire'];

const unhooked = sharedByCopies('requests without hooks', () => new WeakSet<object>());

const hooksOf = (db: Sequelize): Hooks => db as unknown as Hooks;
const hasHooks = (db: Sequelize): boolean => HOOKS.some((name) => hooksOf(db).hasHook(name));

/** The requests that are under way on each instance, which share one patch. */
const patches = sharedByCopies('hook patches', () => new WeakMap<Sequelize, SharedPatch>());

function skipMarkedRequests(db: Sequelize): () => void {
  const hooks = hooksOf(db);
  const run = hooks.runHooks.bind(db);
  return patch(hooks, 'runHooks', (name, ...parameters) =>
    HOOKS.includes(name) && unhooked.has(parameters.at(-1) as object)
      ? Promise.resolve()
      : run(name, ...parameters),
  );
}

/** Takes a connection that is to be lent on. The hooks run for each loan instead. */
export async function acquireWithoutHooks(
  db: Sequelize,
  acquire: Acquire,
  options: { uuid?: string },
): Promise<Connection> {
  unhooked.add(options);
  if (!hasHooks(db)) return acquire(options);
  const release = getOrCreate(patches, db, () => new SharedPatch()).use(() => skipMarkedRequests(db));
  try {
    return await acquire(options);
  } finally {
    release();
  }
}

export const wantsHooks = (db: Sequelize, options: object): boolean => hasHooks(db) && !unhooked.has(options);

export const runBeforeAcquire = (db: Sequelize, options: object): Promise<void> =>
  hooksOf(db).runHooks('beforePoolAcquire', options);

export const runAfterAcquire = (db: Sequelize, connection: Connection, options: object): Promise<void> =>
  hooksOf(db).runHooks('afterPoolAcquire', connection, options);
