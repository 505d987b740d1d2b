import type { ValueKind, ValueType } from '../schema/table';
import type { Value } from '../schema/values';
import type { DataType } from '../sequelize/internals';

const KINDS: [RegExp, ValueKind][] = [
  [/^(STRING|CHAR|TEXT|CITEXT|ENUM|UUID)$/, 'text'],
  [/INT(EGER)?$/, 'integer'],
  [/^DECIMAL$/, 'decimal'],
  [/^(FLOAT|REAL|DOUBLE PRECISION)$/, 'float'],
  [/^BOOLEAN$/, 'boolean'],
  [/^BLOB$/, 'binary'],
  [/^JSONB?$/, 'json'],
  [/^DATE$/, 'timestamp'],
  [/^DATEONLY$/, 'date'],
  [/^TIME$/, 'time'],
  [/^ARRAY$/, 'array'],
];

/** What a Sequelize data type means for values. */
export function valueTypeOf(type: DataType | string | undefined): ValueType {
  const { key = '', type: element } = typeof type === 'object' || typeof type === 'function' ? type : {};
  const kind = KINDS.find(([pattern]) => pattern.test(key))?.[1] ?? 'other';
  return kind === 'array' ? { kind, type: key, element: valueTypeOf(element) } : { kind, type: key };
}

/** The value as app code would pass it to a model. */
export function forModel(type: ValueType, value: Value): unknown {
  if (value === null || typeof value === 'boolean' || Buffer.isBuffer(value)) return value;
  if (Array.isArray(value))
    return value.map((item) => forModel(Array.isArray(item) ? type : (type.element ?? type), item));
  if (value.kind === 'timestamp') return new Date(`${value.utc.replace(' ', 'T')}Z`);
  if (value.kind === 'json') return JSON.parse(value.text);
  const number = Number(value.text);
  return value.kind === 'number' &&
    (type.kind === 'float' || (String(number) === value.text && Math.abs(number) <= Number.MAX_SAFE_INTEGER))
    ? number
    : value.text;
}
