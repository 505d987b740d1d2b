import type { Model } from 'sequelize';
import type { TidyError } from '../../errors';
import type { Column, Table } from '../../schema/table';
import type { AnyModel, Attribute } from '../../sequelize/internals';
import { addIfNew, getOrCreate } from '../../support/collections';
import type { ValueRange } from '../values/counting';
import { commonAncestorsOf } from './common-ancestors';
import type { Draft } from './draft';
import {
  isFromDatabase,
  leftEmptyByTriggers,
  mayBeAbout,
  pathsIn,
  refusedByValidators,
  withUselessDefaults,
} from './failures';
import { shapeNamedBy, shapeThatPasses, textThatPasses } from './shapes';

const MOST_GUESSES = 4;

const labelOf = ({ target }: Draft, { name }: Column): string => `${target.table.label}.${name}`;

/** What the failed tries of one save have shown about its columns. */
export class Lessons {
  /** Another process is taking the same values. */
  isRace = false;
  /** Those that need a value after all: a trigger or a default has not served, or a hook has missed them. */
  private readonly needed = new Set<string>();
  private readonly shapes = new Map<string, ValueRange>();
  /** Parents of which no more can be made, as of a seeded list of roles. An existing row has to do. */
  readonly fullModels = new Set<AnyModel>();
  /** The same, for tables with no model. */
  private readonly fullTables = new Set<string>();
  private readonly virtuals = new Map<AnyModel | undefined, Map<Attribute, ValueRange | undefined>>();
  /** How many empty attributes have been filled because a failing hook had read them. */
  guesses = 0;
  /** New rows that serve wherever their model is needed. */
  shared: Model[] = [];

  /** The virtual attributes that a hook has missed, or whose validator takes only a certain kind of text. */
  virtualsOf({ target, instance }: Draft): Iterable<[Attribute, ValueRange | undefined]> {
    return (instance && this.virtuals.get(target.model)) ?? [];
  }

  isNeeded(draft: Draft, column: Column): boolean {
    return this.needed.size > 0 && this.needed.has(labelOf(draft, column));
  }

  /** For a parent that has found all its unique values taken. Returns whether that is news. */
  noteFull({ instance, target }: Draft): boolean {
    return instance
      ? addIfNew(this.fullModels, target.model as AnyModel)
      : addIfNew(this.fullTables, target.table.sql);
  }

  isFull({ sql }: Table): boolean {
    return this.fullTables.has(sql);
  }

  /** The kind of value that its validator has been found to take. */
  shapeOf(draft: Draft, column: Column): ValueRange | undefined {
    return this.shapes.size > 0 ? this.shapes.get(labelOf(draft, column)) : undefined;
  }

  /** Returns whether there was anything to learn from the row's refusal. */
  async learn(draft: Draft, error: TidyError): Promise<boolean> {
    if (isFromDatabase(draft))
      return this.need(draft, [...leftEmptyByTriggers(draft, error), ...withUselessDefaults(draft, error)]);
    const refused = refusedByValidators(draft, error);
    for (const { column } of refused)
      if (
        this.shapeOf(draft, column) ||
        !this.noteShape(draft, column, await shapeThatPasses(draft, column, []))
      )
        return false;
    if (refused.length > 0 || (await this.reshapeVirtual(draft, error))) return true;
    // Code that has read a value of the test's may be refusing that, as the test expects it to.
    if ([...(draft.reads ?? []), ...pathsIn(error.cause)].some((name) => draft.stated.includes(name)))
      return false;
    const defaults = draft.target.table.columns.filter(
      (column) => pathsIn(error.cause).includes(draft.nameOf(column)) && draft.holdsDefault(column),
    );
    return (
      this.need(draft, defaults) ||
      this.share(draft, error) ||
      this.guess(draft, error) ||
      this.reshape(draft, error)
    );
  }

  private need(draft: Draft, columns: Column[]): boolean {
    const { size } = this.needed;
    for (const column of columns) this.needed.add(labelOf(draft, column));
    return this.needed.size > size;
  }

  private async reshapeVirtual(draft: Draft, error: TidyError): Promise<boolean> {
    const virtuals = getOrCreate(this.virtuals, draft.target.model, () => new Map());
    const attribute = pathsIn(error.cause)
      .flatMap((name) => draft.virtualNamed(name) ?? [])
      .find((one) => !virtuals.get(one) && draft.parts.values.has(one.fieldName) && draft.isOpenVirtual(one));
    const shape = attribute && (await textThatPasses(draft, attribute.fieldName));
    if (shape) virtuals.set(attribute, shape);
    return shape !== undefined;
  }

  private share(draft: Draft, error: TidyError): boolean {
    if (this.shared.length > 0) return false;
    this.shared = commonAncestorsOf(draft, error);
    return this.shared.length > 0;
  }

  private noteShape(draft: Draft, column: Column, shape: ValueRange | undefined): boolean {
    if (shape) this.shapes.set(labelOf(draft, column), shape);
    return shape !== undefined;
  }

  /** For a hook, or a validator of the whole row, that may have failed over one of the made-up values it has read. */
  private async reshape(draft: Draft, error: TidyError): Promise<boolean> {
    // One validator at a time, since each may need another column changed.
    const paths = pathsIn(error.cause).slice(0, 1);
    const columns = draft
      .readAmong(draft.target.table.columns)
      .filter((column) => draft.sourceOf(column) && !this.shapeOf(draft, column));
    for (const column of columns) {
      const shape =
        paths.length > 0 ? await shapeThatPasses(draft, column, paths) : shapeNamedBy(draft, column, error);
      if (this.noteShape(draft, column, shape)) return true;
    }
    return false;
  }

  private guess(draft: Draft, error: TidyError): boolean {
    if (this.guesses === MOST_GUESSES) return false;
    // A date or a flag could put the row into another state, such as archived.
    const column = draft
      .missed()
      .find(
        (one) =>
          /^(text|integer|decimal|float|json)$/.test(one.kind) &&
          !this.isNeeded(draft, one) &&
          mayBeAbout(error, draft.nameOf(one)),
      );
    const virtuals = getOrCreate(this.virtuals, draft.target.model, () => new Map());
    const virtual = draft
      .missedVirtuals()
      .find((one) => !virtuals.has(one) && mayBeAbout(error, one.fieldName));
    if (column) this.need(draft, [column]);
    else if (virtual) virtuals.set(virtual, undefined);
    else return false;
    this.guesses++;
    return true;
  }
}
