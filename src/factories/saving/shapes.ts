import type { Model } from 'sequelize';
import { errorField, messageOf, type TidyError } from '../../errors';
import type { Column } from '../../schema/table';
import { modelInternals } from '../../sequelize/internals';
import { modelOf } from '../../sequelize/model-family';
import { DAY } from '../checks/operands';
import { choice, type ValueRange } from '../values/counting';
import type { Limits } from '../values/limits';
import { NAMED_SHAPES, TEXT_SHAPES } from '../values/text-shapes';
import type { Draft } from './draft';
import { mayBeAbout, pathsIn } from './failures';
import { snapshotForHooks } from './undo-log';

const MOST_CHOICES = 50;

/** Where an app may want a number or a date that it does not take from the start of the range. */
function stretchesOf({ kind }: Column): Limits[] {
  if (/^(timestamp|date)$/.test(kind))
    return [
      { min: { value: Date.now() + 30 * DAY } },
      { max: { value: Date.UTC(1990, 0, 1) }, min: { value: Date.UTC(1971, 0, 1) } },
    ];
  if (!/^(integer|decimal|float)$/.test(kind)) return [];
  const between = (min: number, max: number): Limits => ({ min: { value: min }, max: { value: max } });
  return [
    { min: { value: 1e6 } },
    between(1000, 9999),
    between(100, 127),
    between(1, 5),
    between(0, 0),
    between(-100, -1),
  ];
}

/** The other kinds of value that a made-up one could be. */
function shapesOf(draft: Draft, column: Column): ValueRange[] {
  const { range } = draft.sourceFor(column);
  if (range.isChoice && range.size > 1)
    return Array.from({ length: Math.min(range.size, MOST_CHOICES) }, (_, index) => ({
      ...choice([null]),
      // Anew each time, so that rows do not share an object.
      at: () => range.at(index),
    }));
  const stretches = stretchesOf(column).flatMap((limits) => draft.valuesFor(column).within(limits) ?? []);
  return column.kind === 'text' ? TEXT_SHAPES : stretches.filter(({ size }) => size > 0);
}

/** With this value in the attribute, whether validation no longer complains of `paths`. The instance stays as it is. */
async function passesWith(draft: Draft, name: string, value: unknown, paths: string[]): Promise<boolean> {
  const instance = draft.instance as Model;
  const restore = snapshotForHooks(instance);
  try {
    if (modelInternals(modelOf(instance)).rawAttributes[name]?.set) instance.set(name, value);
    else instance.setDataValue(name, value);
    await instance.validate({ fields: [name], hooks: false });
    return true;
  } catch (error) {
    // Without paths, it is the setter that refuses.
    const refused = pathsIn(error);
    return refused.length > 0 && !refused.some((path) => path === name || paths.includes(path));
  } finally {
    restore();
  }
}

async function firstThatPasses(
  draft: Draft,
  name: string,
  shapes: ValueRange[],
  paths: string[],
): Promise<ValueRange | undefined> {
  shapes: for (const shape of shapes) {
    // One value may pass by chance, as "aaaaaaaaaa" does for a hexadecimal number.
    for (const index of new Set([0, Math.floor(shape.size * 0.618), shape.size - 1]))
      if (!(await passesWith(draft, name, shape.at(index), paths))) continue shapes;
    return shape;
  }
  return undefined;
}

/** A kind of value for the column with which its own validators pass, and these of the model. */
export const shapeThatPasses = (
  draft: Draft,
  column: Column,
  paths: string[],
): Promise<ValueRange | undefined> =>
  firstThatPasses(draft, draft.nameOf(column), shapesOf(draft, column), paths);

export const textThatPasses = (draft: Draft, name: string): Promise<ValueRange | undefined> =>
  firstThatPasses(draft, name, TEXT_SHAPES, []);

/** A hook cannot be tried on many values, so only the names in play tell what it takes this text for. */
export function shapeNamedBy(draft: Draft, column: Column, error: TidyError): ValueRange | undefined {
  const name = draft.nameOf(column);
  if (column.kind !== 'text' || draft.sourceFor(column).range.isChoice) return undefined;
  if (!mayBeAbout(error, name) && errorField(error.cause, 'name') !== 'SyntaxError') return undefined;
  return NAMED_SHAPES.find(([pattern]) => pattern.test(`${name} ${messageOf(error.cause)}`))?.[1];
}
