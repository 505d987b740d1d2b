import type { Condition } from './conditions';
import { type Operand, type Operands, ordinalOf, PRESENT } from './operands';
import { patternOf } from './sql-patterns';

type Known = number | string | object;

const isKnown = (value: Operand): value is Known => value != null && value !== PRESENT;

/** Negative, 0 or positive. NaN where the two cannot be compared. */
function compare(a: Known, b: Known): number {
  if (typeof a === 'object' || typeof b === 'object') return NaN;
  if (typeof a === 'string' && typeof b === 'string') return Number(a > b) - Number(a < b);
  return ordinalOf(a) - ordinalOf(b);
}

export const COMPARISONS: Record<string, (difference: number) => boolean> = {
  '=': (difference) => difference === 0,
  '<>': (difference) => difference !== 0,
  '<': (difference) => difference < 0,
  '<=': (difference) => difference <= 0,
  '>': (difference) => difference > 0,
  '>=': (difference) => difference >= 0,
};

export const LENGTH =
  /^((char|character|octet|array|json|jsonb_array|json_array)_length|length|cardinality)$/;

const ARITHMETIC: Record<string, (a: number, b: number) => number> = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '/': (a, b) => a / b,
  '%': (a, b) => a % b,
  mod: (a, b) => a % b,
  abs: Math.abs,
  floor: Math.floor,
};

const ON_TEXT: [RegExp, (text: string) => string][] = [
  [/^(lower|lcase)$/, (text) => text.toLowerCase()],
  [/^(upper|ucase)$/, (text) => text.toUpperCase()],
  [/^b?trim$/, (text) => text.trim()],
];

/** For the functions that give null for null. */
function applyStrict(name: string, operands: Known[]): Operand {
  const [first = NaN, second = NaN] = operands;
  if (Object.hasOwn(COMPARISONS, name)) {
    const difference = compare(first, second);
    return Number.isNaN(difference) ? undefined : Number(COMPARISONS[name]?.(difference));
  }
  if (name === 'cast') return first;
  if (/^(now|current_timestamp|curdate)$/.test(name)) return Date.now();
  if (LENGTH.test(name)) return typeof first === 'number' ? undefined : (first as { length?: number }).length;
  if (typeof first === 'object')
    return /^jsonb?_typeof$/.test(name) ? (Array.isArray(first) ? 'array' : 'object') : undefined;
  if (Object.hasOwn(ARITHMETIC, name)) {
    const result = ARITHMETIC[name]?.(ordinalOf(first), typeof second === 'object' ? NaN : ordinalOf(second));
    // Decimals add up exactly in the database.
    return Number.isFinite(result) ? Number(result?.toPrecision(15)) : undefined;
  }
  const pattern = patternOf(name, second);
  if (pattern) return Number(pattern.test(String(first)));
  return operands.length === 1 ? ON_TEXT.find(([names]) => names.test(name))?.[1](String(first)) : undefined;
}

/** `decisive` is 0 for `AND`, and 1 for `OR`. */
function connect(values: Operand[], decisive: number): Operand {
  if (values.some((value) => typeof value === 'number' && Number(value !== 0) === decisive)) return decisive;
  if (values.some((value) => value !== null && typeof value !== 'number')) return undefined;
  return values.includes(null) ? null : 1 - decisive;
}

function apply(name: string, values: Operand[]): Operand {
  const [first, second, third] = values;
  const nulls = values.includes(undefined) ? undefined : values.filter((value) => value === null).length;
  switch (name) {
    case 'and':
      return connect(values, 0);
    case 'or':
      return connect(values, 1);
    case 'not':
      return typeof first === 'number' ? Number(first === 0) : first === null ? null : undefined;
    case 'in':
      return connect(
        values.slice(1).map((item) => apply('=', [first, item])),
        1,
      );
    case 'is null':
    case 'isnull':
    case 'num_nulls':
      return nulls;
    case 'num_nonnulls':
      return nulls === undefined ? undefined : values.length - nulls;
    case '<=>':
      return nulls ? Number(nulls === 2) : apply('=', values);
    case 'coalesce':
    case 'ifnull':
      return nulls === values.length ? null : values.find((value) => value !== null);
    case 'if':
    case 'iif':
      return first === null || first === 0 ? third : typeof first === 'number' ? second : undefined;
    default:
      if (values.every(isKnown)) return applyStrict(name, values);
      return values.includes(null) && Object.hasOwn(COMPARISONS, name) ? null : undefined;
  }
}

/** With SQL's logic of three values, and a fourth, undefined, for what only the database can tell. */
export function evaluate(condition: Condition, operands: Operands): Operand {
  if (condition.kind === 'constant') return condition.value;
  if (condition.kind === 'column') return operands(condition.column);
  return apply(
    condition.name,
    condition.operands.map((operand) => evaluate(operand, operands)),
  );
}
