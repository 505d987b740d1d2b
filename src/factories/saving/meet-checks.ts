import type { Column } from '../../schema/table';
import { getOrCreate, unique } from '../../support/collections';
import { allOf, LimitFinder } from '../checks/derive-limits';
import { evaluate } from '../checks/evaluate';
import { type Operand, operandOf, type Operands, PRESENT } from '../checks/operands';
import type { Check } from '../checks/table-rules';
import type { ValueSource } from '../values/value-generator';
import type { Draft } from './draft';

/** How many values are tried for one row before its checks are left to the database. */
const MOST_TRIES = 400;
const KEEP = Symbol('keep');

const fails = ({ condition }: Check, operands: Operands): boolean => evaluate(condition, operands) === 0;

const fitting = new WeakMap<Check, WeakMap<ValueSource, boolean>>();

/** For what a column's type asks. That is a length or a range, so if both ends of a counted range fit, all of it does. */
function isSureToFit(draft: Draft, check: Check): boolean {
  const column = check.columns[0] as Column;
  const source = draft.sourceOf(column);
  if (!source) return true;
  const { range } = source;
  if (range.isChoice || range.mayRepeat || range.size <= 1000 || draft.target.attributes.get(column)?.set)
    return false;
  return getOrCreate(
    getOrCreate(fitting, check, () => new WeakMap()),
    source,
    () => [0, range.size - 1].every((end) => !fails(check, () => operandOf(column, range.at(end)))),
  );
}

/** Looks for values that pass a row's checks, one column after another, and keeps those that it has if it can. */
class Search {
  readonly chosen = new Map<Column, unknown>();
  private tries = 0;

  constructor(
    private readonly draft: Draft,
    private readonly free: Column[],
    private readonly checks: Check[],
    private readonly isKey: (column: Column) => boolean,
  ) {}

  private readonly operands = (column: Column): Operand => {
    if (this.free.includes(column) && !this.chosen.has(column)) return undefined;
    const value = this.chosen.has(column) ? this.chosen.get(column) : KEEP;
    return value === KEEP
      ? this.draft.operandOf(column)
      : value === PRESENT
        ? PRESENT
        : operandOf(column, value);
  };

  private *candidates(column: Column): Generator<unknown> {
    const { draft } = this;
    yield KEEP;
    if (this.isKey(column)) return void (yield PRESENT);
    const finder = new LimitFinder(column, this.operands);
    const own = this.checks.filter(({ columns }) => columns.includes(column));
    for (const limits of allOf(own.map(({ condition }) => finder.find(condition)))) {
      const range = draft.valuesFor(column).within(limits);
      if (!range?.size) continue;
      const { size } = range;
      const start = draft.sourceFor(column).advance();
      const places =
        size <= 8
          ? [0, 1, 2, 3, 4, 5, 6, 7].map((step) => start + step)
          : [start, 0, size - 1, 1, 4, 9, Math.floor(size / 2)];
      for (const index of unique(places.map((place) => place % size))) yield range.at(index);
    }
  }

  run(at = 0): boolean {
    const column = this.free[at];
    if (!column) return true;
    for (const value of this.candidates(column)) {
      if (++this.tries > MOST_TRIES) break;
      this.chosen.set(column, value);
      if (!this.checks.some((check) => fails(check, this.operands)) && this.run(at + 1)) return true;
      this.chosen.delete(column);
    }
    return false;
  }
}

/**
 * Changes made-up values that a check would refuse. With `fillsOptional`, it also fills empty columns that a check asks
 * for; those that `isKey` it only marks as demanded. Returns whether there was any change.
 */
export function meetChecks(
  draft: Draft,
  isKey: (column: Column) => boolean,
  fillsOptional: boolean,
): boolean {
  const { rules } = draft;
  let hasChanged = false;
  const operands = (column: Column): Operand => {
    const operand = draft.operandOf(column);
    // A hook may yet fill it.
    return !fillsOptional && operand !== PRESENT && draft.isEmpty(column) ? undefined : operand;
  };
  const isFree = (column: Column): boolean =>
    draft.sourceOf(column)
      ? !isKey(column)
      : fillsOptional &&
        draft.isEmpty(column) &&
        !column.generated &&
        operands(column) !== PRESENT &&
        !rules.setByTriggers.has(column);
  for (const failing of rules.checks) {
    if (failing.sql === undefined && isSureToFit(draft, failing)) continue;
    if (!fails(failing, operands)) continue;
    const connected = new Set(failing.columns.filter(isFree));
    for (const column of connected)
      for (const check of rules.checksOn([column]))
        for (const other of check.columns.filter(isFree)) connected.add(other);
    // Those that come first are the likeliest to stay as they are.
    const free = [...connected].sort((a, b) => Number(draft.isEmpty(a)) - Number(draft.isEmpty(b)));
    const checks = rules
      .checksOn(free)
      .filter((check) => fillsOptional || check.columns.every((column) => operands(column) !== undefined));
    const search = new Search(draft, free, checks, isKey);
    if (!search.run()) continue;
    for (const [column, value] of search.chosen) {
      if (value === PRESENT) draft.demanded.push(column);
      else if (value !== KEEP) draft.makeUp(column, value);
      hasChanged ||= value !== KEEP;
    }
  }
  return hasChanged;
}
