import type { Model } from 'sequelize';
import { instanceInternals } from '../../sequelize/internals';

/** Returns a way to make the instance as it is now: unsaved, with these values. */
export function snapshot(instance: Model): () => void {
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

/** What a save has done to instances, so that one which fails leaves them as they were. */
export class UndoLog {
  private steps: (() => unknown)[] = [];

  keep(instance: Model): void {
    this.steps.push(snapshot(instance));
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
