import { types } from 'node:util';
import type { Column } from '../../schema/table';

/** Not null, and no more is known: a parent's id, say. */
export const PRESENT = Symbol('present');

/** Truth is 1 or 0, and a moment is milliseconds. Undefined is what cannot be worked out here. */
export type Operand = number | string | null | undefined | typeof PRESENT | object;

export type Operands = (column: Column) => Operand;

const TIME = /^(\d\d?):(\d\d)(?::(\d\d))?/;
const MOMENT = /^(\d{4}-\d\d-\d\d)(?:[ T]([\d:.]+)\s*(Z|[-+]\d\d(?::?\d\d)?)?)?$/;
const INTERVAL = /^(-?\d+) (day|mon|year)s?$/;
const DAYS: Record<string, number> = { day: 1, mon: 31, year: 366 };

export const DAY = 86_400_000;

/** Where a value lies among others of its type. NaN for other text. */
export function ordinalOf(value: number | string): number {
  if (typeof value === 'number') return value;
  const [, hours, minutes, seconds = 0] = TIME.exec(value) ?? [];
  if (hours) return ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000;
  const [, date, time = '00:00', zone = 'Z'] = MOMENT.exec(value) ?? [];
  if (date) return Date.parse(`${date}T${time}${zone.length === 3 ? `${zone}:00` : zone}`);
  const [, count, unit = ''] = INTERVAL.exec(value) ?? [];
  if (count) return Number(count) * (DAYS[unit] ?? NaN) * DAY;
  return value.trim() === '' ? NaN : Number(value);
}

const ORDERED = /^(integer|decimal|float|date|time|timestamp)$/;

/** A value that a model holds, as checks see it. */
export function operandOf({ kind }: Column, value: unknown): Operand {
  if (value == null) return null;
  if (types.isDate(value)) return kind === 'date' ? Math.floor(value.getTime() / DAY) * DAY : value.getTime();
  if (typeof value === 'boolean' || typeof value === 'bigint') return Number(value);
  if (typeof value === 'number') return kind === 'text' ? String(value) : value;
  if (typeof value === 'string')
    return ORDERED.test(kind) && !Number.isNaN(ordinalOf(value)) ? ordinalOf(value) : value;
  return kind === 'json' || Array.isArray(value) || Buffer.isBuffer(value) ? value : PRESENT;
}
