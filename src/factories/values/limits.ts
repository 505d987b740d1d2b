import { ordinalOf } from '../checks/operands';

/** For a number; for a moment or a time of day, in milliseconds. */
interface Bound {
  value: number;
  /** The value itself lies outside. */
  isOpen?: boolean;
}

/** What a table's types and checks allow in one column. */
export interface Limits {
  values?: (string | number)[] | undefined;
  banned?: (string | number)[];
  min?: Bound | undefined;
  max?: Bound | undefined;
  shortest?: number | undefined;
  longest?: number | undefined;
  patterns?: RegExp[];
  isUppercase?: boolean | undefined;
}

function tighter(a: Bound | undefined, b: Bound | undefined, direction: 1 | -1): Bound | undefined {
  if (!a || !b) return a ?? b;
  return (a.value === b.value ? a.isOpen : (a.value - b.value) * direction > 0) ? a : b;
}

const either = (a: number | undefined, b: number | undefined, pick: typeof Math.min): number | undefined =>
  a === undefined || b === undefined ? (a ?? b) : pick(a, b);

export const isSame = (a: string | number, b: string | number): boolean =>
  a === b || (typeof a !== typeof b && ordinalOf(a) === ordinalOf(b));

export function bothLimits(a: Limits, b: Limits): Limits {
  return {
    values:
      a.values && b.values
        ? a.values.filter((one) => b.values?.some((other) => isSame(one, other)))
        : (a.values ?? b.values),
    banned: [...(a.banned ?? []), ...(b.banned ?? [])],
    min: tighter(a.min, b.min, 1),
    max: tighter(a.max, b.max, -1),
    shortest: either(a.shortest, b.shortest, Math.max),
    longest: either(a.longest, b.longest, Math.min),
    patterns: [...(a.patterns ?? []), ...(b.patterns ?? [])],
    isUppercase: a.isUppercase ?? b.isUppercase,
  };
}

/** Whether a value lies between the bounds, and is not banned. */
export function admits(
  { min, max, banned = [], shortest = 0, longest = Infinity }: Limits,
  value: string | number,
): boolean {
  const ordinal = ordinalOf(value);
  const isBelow = min && (min.isOpen ? ordinal <= min.value : ordinal < min.value);
  const isAbove = max && (max.isOpen ? ordinal >= max.value : ordinal > max.value);
  const fits = typeof value === 'number' || (value.length >= shortest && value.length <= longest);
  return !isBelow && !isAbove && fits && !banned.some((one) => isSame(one, value));
}
