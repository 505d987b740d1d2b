import { isDeepStrictEqual } from 'node:util';
import type { Model } from 'sequelize';
import { instanceInternals } from '../../sequelize/internals';
import { isPlainObject } from '../../support/collections';

/** Returns a way to make the instance as it is now: unsaved, with these values. */
function snapshot(instance: Model): () => void {
  const state = instanceInternals(instance);
  const [dataValues, previous, changed] = [
    { ...state.dataValues },
    { ...state._previousDataValues },
    [...state._changed],
  ];
  return () =>
    Object.assign(state, {
      dataValues,
      _previousDataValues: previous,
      _changed: new Set(changed),
      isNewRecord: true,
    });
}

const copyOf = (value: unknown): unknown =>
  Array.isArray(value)
    ? value.map(copyOf)
    : isPlainObject(value)
      ? Object.fromEntries(Object.entries(value).map(([name, one]) => [name, copyOf(one)]))
      : value;

/** As {@link snapshot}, also for what hooks change inside a value, or note on the instance. */
export function snapshotForHooks(instance: Model): () => void {
  const restore = snapshot(instance);
  const values = copyOf(instanceInternals(instance).dataValues) as Record<string, unknown>;
  const properties = Object.keys(instance);
  return () => {
    restore();
    const { dataValues } = instanceInternals(instance);
    for (const [name, value] of Object.entries(values))
      if (!isDeepStrictEqual(dataValues[name], value)) dataValues[name] = value;
    for (const name of Object.keys(instance))
      if (!properties.includes(name)) Reflect.deleteProperty(instance, name);
  };
}

/** What a save has done to instances, so that one which fails leaves them as they were. */
export class UndoLog {
  private steps: (() => unknown)[] = [];

  keep(instance: Model, hasHooks: boolean): void {
    this.steps.push(hasHooks ? snapshotForHooks(instance) : snapshot(instance));
  }

  /** Sets what the instance holds under an association's name. */
  setRelated(instance: Model, as: string, related: unknown): void {
    const earlier: unknown = Reflect.get(instance, as);
    if (earlier === related) return;
    const set = (value: unknown): boolean =>
      value === undefined ? Reflect.deleteProperty(instance, as) : Reflect.set(instance, as, value);
    this.steps.push(() => set(earlier));
    set(related);
  }

  undo(): void {
    for (const step of this.steps.splice(0).reverse()) step();
  }
}
