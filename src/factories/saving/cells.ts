import { types } from 'node:util';
import type { Column } from '../../schema/table';
import { textValue, type Value } from '../../schema/values';
import { internals } from '../../sequelize/internals';
import { readTimestamp } from '../../writer/dates';
import type { Cell } from '../../writer/rows';
import type { Target } from '../../writer/targets';
import { fromJavaScript } from '../../writer/values-before-insert';

function toValue(target: Target, column: Column, given: unknown): Value {
  const plain = given === null ? null : fromJavaScript(given);
  if (plain !== undefined) return plain;
  if (types.isDate(given)) return readTimestamp(given.toISOString(), internals(target.db).options);
  if (column.kind === 'json') return { kind: 'json', text: JSON.stringify(given) };
  if (column.kind === 'array' && Array.isArray(given))
    return given.map((item) => toValue(target, column, item));
  // An empty range, multirange or hstore.
  return textValue(/multirange/.test(column.type) ? '{}' : Array.isArray(given) ? 'empty' : '');
}

/** For a column that no attribute maps to. */
export function cellOf(target: Target, column: Column, given: unknown): Cell {
  const value = toValue(target, column, given);
  return { sql: target.dialect.values.encode(column, value), value, given };
}

/** The value as SQL, the way that the model would write it. */
export function literalOf(target: Target, column: Column, value: unknown): string {
  const attribute = target.attributes.get(column);
  return attribute
    ? String(internals(target.db).dialect.queryGenerator.escape(value, attribute, {}))
    : (cellOf(target, column, value).sql as string);
}
