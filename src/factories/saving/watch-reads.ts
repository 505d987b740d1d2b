import type { Model } from 'sequelize';
import { belongsTosOf } from '../../sequelize/internals';
import { modelOf } from '../../sequelize/model-family';

/** Reports each attribute that is read of the instance, until the result is called. To look for a missing parent is to read its key. */
export function watchReads(instance: Model, onRead: (attribute: string) => void): () => void {
  const watchers = new Map<string, PropertyDescriptor>();
  for (const method of ['get', 'getDataValue', 'changed'] as const) {
    const read = instance[method].bind(instance) as (...parameters: unknown[]) => unknown;
    const value = (name: unknown, ...rest: unknown[]): unknown => {
      if (typeof name === 'string') onRead(name);
      return read(name, ...rest);
    };
    if (!Object.hasOwn(instance, method)) watchers.set(method, { value, writable: true });
  }
  for (const { as, foreignKey } of belongsTosOf(modelOf(instance))) {
    const set = (value: unknown): unknown =>
      watchers.delete(as) && Reflect.deleteProperty(instance, as) && Reflect.set(instance, as, value);
    if (!(as in instance)) watchers.set(as, { get: () => onRead(foreignKey), set });
  }
  for (const [name, watcher] of watchers)
    Object.defineProperty(instance, name, { ...watcher, configurable: true });
  return () => {
    for (const name of watchers.keys()) Reflect.deleteProperty(instance, name);
  };
}
