import type { Column } from '../../schema/table';
import { unique } from '../../support/collections';
import { bothLimits, type Limits } from '../values/limits';
import { call, columnsIn, type Condition } from './conditions';
import { COMPARISONS, evaluate, LENGTH } from './evaluate';
import { type Operands, ordinalOf, PRESENT } from './operands';
import { patternOf } from './sql-patterns';

const MOST_ALTERNATIVES = 16;
const ANY_VALUE: Limits[] = [{}];
const MIRRORED: Record<string, string> = { '<': '>', '<=': '>=', '>': '<', '>=': '<=' };
const NEGATED: Record<string, string> = { '=': '<>', '<>': '=', '<': '>=', '<=': '>', '>': '<=', '>=': '<' };
/** What these do to a made-up value does not matter to its limits. */
const SEE_THROUGH = /^(lower|lcase|upper|ucase|b?trim|cast|coalesce|ifnull)$/;

/** Alternatives that only list values become one list. */
function anyOf(alternatives: Limits[]): Limits[] {
  const lists = alternatives.filter((limits) => Object.keys(limits).join() === 'values');
  if (lists.length < 2) return alternatives;
  const values = unique(lists.flatMap((limits) => limits.values ?? []));
  return [{ values }, ...alternatives.filter((limits) => !lists.includes(limits))];
}

export const allOf = (parts: Limits[][]): Limits[] =>
  parts.reduce((some, others) => {
    if (some === ANY_VALUE || others === ANY_VALUE) return some === ANY_VALUE ? others : some;
    return some.flatMap((a) => others.map((b) => bothLimits(a, b))).slice(0, MOST_ALTERNATIVES);
  }, ANY_VALUE);

function ofValue(sign: string, value: string | number): Limits {
  if (sign === '=') return { values: [value] };
  if (sign === '<>') return { banned: [value] };
  const bound = { value: ordinalOf(value), isOpen: !sign.endsWith('=') };
  return Number.isNaN(bound.value) ? {} : sign.startsWith('<') ? { max: bound } : { min: bound };
}

function ofLength(sign: string, length: number): Limits {
  if (sign === '<>') return length === 0 ? { shortest: 1 } : {};
  const margin = sign.endsWith('=') ? 0 : 1;
  return {
    shortest: sign.startsWith('<') ? undefined : length + margin,
    longest: sign.startsWith('>') ? undefined : length - margin,
  };
}

/** Works out what conditions leave open for one column, given what is known of the others. */
export class LimitFinder {
  private readonly operands: Operands;

  constructor(
    private readonly column: Column,
    others: Operands,
  ) {
    this.operands = (one) => (one === column ? PRESENT : others(one));
  }

  /** Each of the results is one way to meet the condition. They may be too wide, but lead to the usual answers. */
  find(condition: Condition, isWanted = true): Limits[] {
    const truth = evaluate(condition, this.operands);
    if (typeof truth === 'number') return (truth !== 0) === isWanted ? ANY_VALUE : [];
    if (truth === null || !columnsIn(condition).includes(this.column)) return ANY_VALUE;
    if (condition.kind !== 'call') return [{ values: [Number(isWanted)] }];
    const { name, operands } = condition;
    const [left = condition, right = condition, otherwise] = operands;
    if (name === 'not') return this.find(left, !isWanted);
    if (name === 'and' || name === 'or') {
      const parts = operands.map((operand) => this.find(operand, isWanted));
      return (name === 'and') === isWanted ? allOf(parts) : anyOf(parts.flat());
    }
    if (name === 'in') {
      const equalities = operands.slice(1).map((item) => call('=', left, item));
      return this.find(call('or', ...equalities), isWanted);
    }
    if (otherwise && /^i?if$/.test(name))
      return [
        ...allOf([this.find(left), this.find(right, isWanted)]),
        ...allOf([this.find(left, false), this.find(otherwise, isWanted)]),
      ];
    const sign = name === '<=>' ? '=' : name;
    if (Object.hasOwn(COMPARISONS, sign))
      return [this.compare(isWanted ? sign : (NEGATED[sign] ?? ''), left, right)];
    const pattern = isWanted && this.isColumn(left) && patternOf(name, evaluate(right, this.operands));
    return pattern ? [{ patterns: [pattern] }] : ANY_VALUE;
  }

  private isColumn(condition: Condition | undefined): boolean {
    if (condition?.kind === 'call')
      return SEE_THROUGH.test(condition.name) && this.isColumn(condition.operands[0]);
    return condition?.kind === 'column' && condition.column === this.column;
  }

  private compare(sign: string, left: Condition, right: Condition): Limits {
    const [isLeft, isRight] = [left, right].map((side) => columnsIn(side).includes(this.column));
    if (isLeft && isRight)
      return [left, right].some((side) => side.kind === 'call' && /^(upper|ucase)$/.test(side.name))
        ? { isUppercase: true }
        : {};
    if (isRight) return this.compare(MIRRORED[sign] ?? sign, right, left);
    const value = evaluate(right, this.operands);
    if (typeof value !== 'string' && typeof value !== 'number') return {};
    if (this.isColumn(left)) return ofValue(sign, value);
    if (left.kind !== 'call') return {};
    if (LENGTH.test(left.name) && this.isColumn(left.operands[0])) return ofLength(sign, Number(value));
    const [a, b] = left.operands;
    if (!a || !b || !/^[-+]$/.test(left.name)) return {};
    // Moves the other term of a sum or difference across.
    if (columnsIn(a).includes(this.column))
      return this.compare(sign, a, call(left.name === '+' ? '-' : '+', right, b));
    return left.name === '+'
      ? this.compare(sign, b, call('-', right, a))
      : this.compare(sign, call('-', a, right), b);
  }
}
