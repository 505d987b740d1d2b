import Module from 'node:module';
import { dirname, join } from 'node:path';
import type { Sequelize } from 'sequelize';
import { sharedByCopies } from '../support/shared-by-copies';

/** Whatever connects, or writes the database's name into SQL, begins with one of these. */
const FIRST_USES = ['query', 'transaction', 'sync', 'getQueryInterface'] as const;

type Method = (this: Sequelize, ...parameters: unknown[]) => unknown;

interface SequelizeClass {
  addHook?(name: 'afterInit', hook: (db: Sequelize) => void): void;
  prototype: Record<(typeof FIRST_USES)[number], Method>;
}

interface ManagerClass {
  prototype: Manager;
}

interface Manager {
  sequelize: Sequelize;
  getConnection: (this: Manager, ...parameters: unknown[]) => unknown;
}

interface Watch {
  onInstance?: (db: Sequelize) => void;
  classes: WeakSet<object>;
  instances: WeakSet<Sequelize>;
}

/** The file that defines the class, in any copy of the package. */
const CLASS_FILE = /[\\/]sequelize[^\\/]*[\\/]lib[\\/]sequelize\.js$/;

const watch = sharedByCopies<Watch>('instance watch', () => ({
  classes: new WeakSet(),
  instances: new WeakSet(),
}));

function notice(db: Sequelize): void {
  if (watch.instances.has(db)) return;
  watch.instances.add(db);
  watch.onInstance?.(db);
}

/** For a copy of Sequelize that Node's `require` did not load, as under Jest. */
export function watchClass(exported: unknown): void {
  const sequelize = exported as SequelizeClass | undefined;
  if (typeof sequelize?.addHook !== 'function' || watch.classes.has(sequelize)) return;
  watch.classes.add(sequelize);
  sequelize.addHook('afterInit', notice);
  // An instance that is older than the hook shows itself when it is first used.
  for (const name of FIRST_USES) {
    const original = sequelize.prototype[name];
    sequelize.prototype[name] = function (...parameters) {
      notice(this);
      return original.apply(this, parameters);
    };
  }
}

/**
 * For a copy of Sequelize that was loaded before us. The app may have bound an instance's `query` by then, to wrap
 * it, and so that instance shows itself only when it asks for a connection.
 */
function watchLoadedClass(file: string, cache: NodeJS.Require['cache']): void {
  watchClass(cache[file]?.exports);
  // SQLite's does not call the one that it overrides.
  for (const dialect of ['abstract', 'sqlite']) {
    const loaded = cache[join(dirname(file), 'dialects', dialect, 'connection-manager.js')];
    const { prototype } = (loaded?.exports ?? {}) as Partial<ManagerClass>;
    if (!prototype || watch.classes.has(prototype)) continue;
    watch.classes.add(prototype);
    const original = prototype.getConnection;
    prototype.getConnection = function (...parameters) {
      if (watch.instances.has(this.sequelize)) return original.apply(this, parameters);
      notice(this.sequelize);
      // Again from the top, since the listener may have patched this manager.
      return this.getConnection(...parameters);
    };
  }
}

/** For every copy of Sequelize that `cache` holds. */
export function watchLoadedClasses(cache: NodeJS.Require['cache']): void {
  for (const file of Reflect.ownKeys(cache) as string[])
    if (CLASS_FILE.test(file)) watchLoadedClass(file, cache);
}

/** Show it what each `require(id)` in the file `from` returns. It returns the same. */
export function watchExports(from: string | null, id: string, exported: unknown): unknown {
  if (id === './sequelize' && from && CLASS_FILE.test(join(dirname(from), 'sequelize.js')))
    watchClass(exported);
  return exported;
}

/** Calls `onInstance` once for each Sequelize instance of this process, before it connects. It replaces an earlier listener. */
export function watchInstances(onInstance: (db: Sequelize) => void): void {
  const isWatching = watch.onInstance !== undefined;
  watch.onInstance = onInstance;
  if (isWatching) return;
  watchLoadedClasses(require.cache);
  // Also reached from `import`, and again after a test has emptied the cache.
  const original = Reflect.get(Module.prototype, 'require') as (this: Module, id: string) => unknown;
  Module.prototype.require = function (this: Module, id: string) {
    return watchExports(this.filename, id, original.call(this, id));
  };
}

/** Makes an instance that no listener hears of. */
export function unwatched(create: () => Sequelize): Sequelize {
  const { onInstance } = watch;
  watch.onInstance = onInstance && (() => undefined);
  try {
    const db = create();
    watch.instances.add(db);
    return db;
  } finally {
    watch.onInstance = onInstance;
  }
}
