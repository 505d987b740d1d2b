import type { Model } from 'sequelize';
import type { Column } from '../../schema/catalogue';
import { associationsOf } from '../../sequelize/internals';
import { modelOf } from '../../sequelize/model-family';
import { patch } from '../../sequelize/patch';
import type { RowSteps } from '../../writer/write-rows';
import type { WriteTransaction } from '../../writer/write-transaction';
import type { Draft } from './draft';
import type { RowFiller } from './row-filler';
import { snapshot } from './undo-log';

/** Notes the attributes that `work` reads of the instance. To look for a missing parent is to read its key. */
async function watchingReads(instance: Model, reads: Set<string>, work: () => Promise<void>): Promise<void> {
  const readers = instance as unknown as Record<
    'get' | 'getDataValue',
    (...parameters: unknown[]) => unknown
  >;
  const restores = (['get', 'getDataValue'] as const).map((method) => {
    const read = readers[method].bind(instance);
    return patch(readers, method, (name, ...rest) => {
      if (typeof name === 'string') reads.add(name);
      return read(name, ...rest);
    });
  });
  for (const { as, associationType, foreignKey } of Object.values(associationsOf(modelOf(instance)))) {
    if (associationType !== 'BelongsTo' || as in instance) continue;
    const set = (value: unknown): unknown =>
      Reflect.deleteProperty(instance, as) && Reflect.set(instance, as, value);
    Object.defineProperty(instance, as, { configurable: true, get: () => void reads.add(foreignKey), set });
    restores.push(
      () => void (Object.getOwnPropertyDescriptor(instance, as)?.set && Reflect.deleteProperty(instance, as)),
    );
  }
  await work().finally(() => restores.forEach((restore) => restore()));
}

class NeedsValues extends Error {}

/**
 * Runs a row's validators and hooks with its gaps open, since they may fill them. If they turn out to need a value
 * instead, all that they did is taken back, and they run again with it.
 */
export async function runHooksAndFill(
  writing: WriteTransaction,
  filler: RowFiller,
  draft: Draft,
  steps: RowSteps,
): Promise<void> {
  const instance = draft.instance as Model;
  const run = (): Promise<void> =>
    watchingReads(instance, (draft.reads = new Set()), () => steps.runAppCode());
  if (!draft.waitsForHooks) return run();
  const follow = steps.follow.bind(steps);
  for (let gaps = filler.gapsOf(draft); ; gaps = filler.gapsOf(draft)) {
    if (gaps.length === 0) {
      await run();
      break;
    }
    const restore = snapshot(instance);
    const unfilled = (): Column[] => filler.gapsOf(draft).filter((column) => gaps.includes(column));
    const missed = (): Column[] => unfilled().filter((column) => draft.reads.has(draft.nameOf(column)));
    try {
      await writing.tentatively(async () => {
        await run();
        if (missed().length > 0) throw new NeedsValues();
      });
      break;
    } catch (error) {
      const needed = missed().length > 0 ? missed() : unfilled();
      if (needed.length === 0) throw error;
      restore();
      await filler.fillLate(draft, needed, false, follow);
      if (filler.gapsOf(draft).length === gaps.length) throw error;
    }
  }
  const gaps = filler.gapsOf(draft);
  await filler.fillLate(draft, gaps, true, follow);
  const validated = gaps.flatMap((column) =>
    draft.target.attributes.get(column)?.validate ? draft.nameOf(column) : [],
  );
  if (validated.length > 0) await steps.validate(validated);
}
