import type { Column } from '../schema/table';
import { textValue, type Value } from '../schema/values';
import { instanceInternals } from '../sequelize/internals';
import { linkOn, type Row } from './rows';

/** Of keys that are themselves references. Such a chain may be a cycle. */
const LONGEST_CHAIN = 50;

/** Undefined for null, and for what only a column's type gives a meaning: a date, a list or an object. */
export function fromJavaScript(value: unknown): Value | undefined {
  if (typeof value === 'string') return textValue(value);
  if (typeof value === 'number' || typeof value === 'bigint') return { kind: 'number', text: String(value) };
  return typeof value === 'boolean' || Buffer.isBuffer(value) ? value : undefined;
}

/** What a column of a row will hold, if that can be told before the row is in the database. */
export function knownValue(row: Row, column: Column, depth = 0): NonNullable<Value> | undefined {
  const cell = row.cells.get(column);
  const attribute = row.instance && row.target.attributes.get(column);
  const link = linkOn(row, column);
  if (link && !cell) {
    if (link.source.kind !== 'row' || depth > LONGEST_CHAIN) return undefined;
    return knownValue(link.source, link.from, depth + 1);
  }
  if (!row.instance || !attribute) return cell?.value ?? undefined;
  const held = instanceInternals(row.instance).dataValues[attribute.fieldName];
  return (cell && held === cell.given ? cell.value : fromJavaScript(held)) ?? undefined;
}

/** Text that is equal for equal values, whether they were written as numbers or as text. */
export function fingerprint(values: (Value | undefined)[]): string | undefined {
  const texts = values.map((value) =>
    value && typeof value === 'object' && 'text' in value ? value.text : value,
  );
  return texts.some((text) => text === undefined || text === null) ? undefined : JSON.stringify(texts);
}
