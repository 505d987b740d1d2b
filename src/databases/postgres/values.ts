import type { ValueSyntax } from '../../contracts/values';
import type { ValueType } from '../../schema/table';
import { hexOf, integerOrDigits, textValue, type Value } from '../../schema/values';

export const quote = (name: string): string => `"${name.replaceAll('"', '""')}"`;

export function text(value: string): string {
  if (!/['\\\0]/.test(value)) return `'${value}'`;
  if (value.includes('\0')) throw new Error('PostgreSQL cannot store the character NUL in text');
  const literal = `'${value.replaceAll("'", "''")}'`;
  // The E form means the same whatever standard_conforming_strings is.
  return value.includes('\\') ? `E${literal.replaceAll('\\', '\\\\')}` : literal;
}

/** The text that the type's input function reads. */
function input(type: ValueType, value: NonNullable<Value>): string {
  if (typeof value === 'boolean') return value ? '1' : '0';
  if (Buffer.isBuffer(value)) return `\\x${hexOf(value)}`;
  if (!Array.isArray(value))
    return value.kind !== 'timestamp' ? value.text : type.zoned ? `${value.utc}+00` : value.wall;
  const elements = value.map((element) => {
    if (element === null) return 'NULL';
    if (Array.isArray(element)) return input(type, element);
    return `"${input(type.element ?? type, element).replace(/["\\]/g, '\\$&')}"`;
  });
  return `{${elements.join(',')}}`;
}

const bytesOf = (exact: string): Buffer | undefined =>
  exact.startsWith('\\x') ? Buffer.from(exact.slice(2), 'hex') : undefined;

export const postgresValues: ValueSyntax = {
  quote,
  text,
  syntaxInUse: async (session) =>
    (await session.value('SHOW standard_conforming_strings')) === 'on' ? 'postgres' : 'postgres with escapes',
  exact(column, expression) {
    const sql = expression ? `(${expression})::${column.type}` : column.sql;
    if (!column.zoned) return `${sql}::text`;
    // In UTC, so that a row has one text whatever the session's time zone.
    return `CASE WHEN isfinite(${sql}) AND ${sql} >= '0001-01-01Z' THEN (${sql} AT TIME ZONE 'UTC')::text || '+00' ELSE ${sql}::text END`;
  },
  literal: (_column, exact) => (exact === null ? 'NULL' : text(exact)),
  toValue(column, exact) {
    if (column.kind === 'boolean') return exact === 'true';
    return (column.kind === 'binary' && bytesOf(exact)) || textValue(exact);
  },
  decode(column, exact) {
    if (column.kind === 'boolean') return exact === 'true';
    if (column.kind === 'integer') return integerOrDigits(exact);
    return (column.kind === 'binary' && bytesOf(exact)) || exact;
  },
  encode: (column, value) => (value === null ? 'NULL' : text(input(column, value))),
  comparable: (exact) => `coalesce('=' || ${exact}, '') COLLATE "C"`,
  // As one value, since the planner takes a minute over a join on a thousand columns.
  textsIn: (texts, tuples) =>
    `ARRAY[${texts.join(', ')}] IN (VALUES ${tuples.map((tuple) => `(ARRAY[${tuple.join(', ')}])`).join(', ')})`,
  // A plain list of tuples becomes a chain of ORs, which overflows the server's stack at a few thousand.
  tupleSet: (columns, tuples) =>
    `VALUES ${tuples.map((tuple) => `(${tuple.map((sql, index) => `${sql}::${columns[index]?.type}`).join(', ')})`).join(', ')}`,
};
