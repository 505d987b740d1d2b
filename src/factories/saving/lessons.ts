import type { Model } from 'sequelize';
import { errorField, type TidyError } from '../../errors';
import type { Column, Table } from '../../schema/catalogue';
import type { AnyModel, Attribute } from '../../sequelize/internals';
import { getOrCreate } from '../../support/collections';
import type { ValueRange } from '../values/counting';
import { TEXT_SHAPES } from '../values/text-shapes';
import type { Draft } from './draft';
import {
  isFromDatabase,
  leftEmptyByTriggers,
  mayBeAbout,
  refusedByValidators,
  withUselessDefaults,
} from './failures';

const MOST_GUESSES = 4;

const labelOf = ({ target }: Draft, { name }: Column): string => `${target.table.label}.${name}`;

/** The attributes that a validation has refused. */
function pathsIn(error: unknown): string[] {
  const items = errorField(error, 'errors');
  return Array.isArray(items) ? items.map((item) => String(errorField(item, 'path'))) : [];
}

const passes = (instance: Model, attribute: string): Promise<boolean> =>
  instance.validate({ fields: [attribute], hooks: false }).then(
    () => true,
    (error: unknown) => !pathsIn(error).includes(attribute),
  );

/** What the failed tries of one save have shown about its columns. */
export class Lessons {
  /** Another process is taking the same values. */
  isRace = false;
  /** Those that need a value after all: a trigger or a default has not served, or a hook has missed them. */
  private readonly needed = new Set<string>();
  private readonly shapes = new Map<string, ValueRange>();
  private readonly fullTables = new Set<string>();
  private readonly virtuals = new Map<AnyModel | undefined, Set<Attribute>>();
  guesses = 0;

  /** The virtual attributes that a hook has missed. */
  virtualsOf({ target, instance }: Draft): Iterable<Attribute> {
    return (instance && this.virtuals.get(target.model)) ?? [];
  }

  isNeeded(draft: Draft, column: Column): boolean {
    return this.needed.size > 0 && this.needed.has(labelOf(draft, column));
  }

  /** For a table with no model, in which no new row is possible. Returns whether that is news. */
  noteFull({ sql }: Table): boolean {
    return this.fullTables.size < this.fullTables.add(sql).size;
  }

  isFull({ sql }: Table): boolean {
    return this.fullTables.has(sql);
  }

  /** The kind of text that its validator has been found to take. */
  shapeOf(draft: Draft, column: Column): ValueRange | undefined {
    return this.shapes.size > 0 ? this.shapes.get(labelOf(draft, column)) : undefined;
  }

  /** Returns whether there was anything to learn from the row's refusal. */
  async learn(draft: Draft, error: TidyError): Promise<boolean> {
    if (isFromDatabase(draft))
      return this.need(draft, [...leftEmptyByTriggers(draft, error), ...withUselessDefaults(draft, error)]);
    const refused = refusedByValidators(draft, error);
    for (const { column } of refused) if (!(await this.findShape(draft, column))) return false;
    return refused.length > 0 || this.guess(draft, error);
  }

  private need(draft: Draft, columns: Column[]): boolean {
    const { size } = this.needed;
    for (const column of columns) this.needed.add(labelOf(draft, column));
    return this.needed.size > size;
  }

  private async findShape(draft: Draft, column: Column): Promise<boolean> {
    if (column.kind !== 'text' || this.shapeOf(draft, column)) return false;
    for (const shape of TEXT_SHAPES) {
      try {
        draft.makeUp(column, shape.at(0));
      } catch {
        // Its setter refuses this one.
        continue;
      }
      if (await passes(draft.instance as Model, draft.nameOf(column)))
        return Boolean(this.shapes.set(labelOf(draft, column), shape));
    }
    return false;
  }

  /** Code that has read a value of the test's may be refusing that, as the test expects it to. */
  private guess(draft: Draft, error: TidyError): boolean {
    const seen = [...(draft.reads ?? []), ...pathsIn(error.cause)];
    if (this.guesses === MOST_GUESSES || seen.some((name) => draft.stated.includes(name))) return false;
    // A date or a flag could put the row into another state, such as archived.
    const column = draft
      .missed()
      .find(
        (one) =>
          /^(text|integer|decimal|float|json)$/.test(one.kind) &&
          !this.isNeeded(draft, one) &&
          mayBeAbout(error, draft.nameOf(one)),
      );
    const virtuals = getOrCreate(this.virtuals, draft.target.model, () => new Set());
    const virtual = draft
      .missedVirtuals()
      .find((one) => !virtuals.has(one) && mayBeAbout(error, one.fieldName));
    if (column) this.need(draft, [column]);
    else if (virtual) virtuals.add(virtual);
    else return false;
    this.guesses++;
    return true;
  }
}
