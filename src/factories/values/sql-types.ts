import type { DataType } from '../../sequelize/internals';
import { contentOf, tokenize } from '../../sql/tokens';

/** Sequelize's key for a type, by the start of its name in SQL. Its own name will do for the rest. */
const KEYS: [RegExp, string][] = [
  [/\]$/, 'ARRAY'],
  [/^(BOOL|(TINYINT|BIT)\(1\))/, 'BOOLEAN'],
  [/^(N?VARCHAR|CHARACTER VARYING|NAME$)/, 'STRING'],
  [/^(N?CHAR|BPCHAR)/, 'CHAR'],
  [/^(TINY|MEDIUM|LONG)TEXT|^CLOB/, 'TEXT'],
  [/^INT2\b/, 'SMALLINT'],
  [/^INT8\b/, 'BIGINT'],
  [/^INT4?\b/, 'INTEGER'],
  [/^(NUMERIC|NUMBER|DEC\b|MONEY|(FLOAT|DOUBLE)\(\d+,)/, 'DECIMAL'],
  [/^DOUBLE/, 'DOUBLE PRECISION'],
  [/^(TIMESTAMP|DATETIME)/, 'DATE'],
  [/^\w+RANGE$/, 'RANGE'],
  [/^DATE\b/, 'DATEONLY'],
  [/^(\w*BLOB|BYTEA|(VAR)?BINARY)/, 'BLOB'],
  [/^SET\(/, 'ENUM'],
];

/** A type that is given as SQL, such as `varchar(20)` or `int unsigned`. */
export function typeFromSql(sql: string): DataType {
  const upper = sql.toUpperCase();
  const [, name = '', length, scale] = /^(?:\w+\.)?(\w+)(?:[^(]*\((\d+)(?:,\s*(\d+))?\))?/.exec(upper) ?? [];
  const key = KEYS.find(([pattern]) => pattern.test(upper))?.[1] ?? name;
  const labels = key === 'ENUM' ? tokenize(sql, 'mysql', sql.indexOf('(') + 1) : [];
  return {
    key,
    values: labels.filter(({ kind }) => kind === 'string').map((token) => contentOf(token, 'mysql')),
    ...(key === 'ARRAY' && { type: typeFromSql(sql.replace(/(\[\d*\])+$/, '')) }),
    options: {
      length: /^TINY(TEXT|BLOB)/.test(upper) ? 'tiny' : length,
      precision: Number(length) || undefined,
      scale: Number(scale) || undefined,
      unsigned: / UNSIGNED\b/.test(upper),
    },
  };
}
