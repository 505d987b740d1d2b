import type { ValueSyntax } from '../../contracts/values';
import type { Column } from '../../schema/table';
import { hexOf, integerOrDigits, textValue } from '../../schema/values';
import { doublesAtRisk } from './json-doubles';

export const quote = (name: string): string => `\`${name.replaceAll('`', '``')}\``;

const asHex = (value: string): string => `_utf8mb4 X'${hexOf(value)}'`;

/** What a backslash means depends on sql_mode, so text that would need one goes as hex. */
export const text = (value: string): string =>
  /[\\\0]/.test(value) ? asHex(value) : `'${value.replaceAll("'", "''")}'`;

const NUMERIC = new Set(['integer', 'decimal', 'float', 'boolean', 'bit']);

/** A number stays unquoted, since text is compared with a number as a float. */
const isNumber = (column: Column, exact: string): boolean =>
  NUMERIC.has(column.kind) && /^-?[\d.]+(e[-+]?\d+)?$/i.test(exact);

/** The expression as the column would store it. */
function cast(column: Column, expression: string): string {
  const size = /\([\d,]+\)/.exec(column.type)?.[0] ?? '';
  const type = { timestamp: `DATETIME${size}`, date: 'DATE', time: `TIME${size}`, decimal: `DECIMAL${size}` }[
    column.kind as string
  ];
  return type ? `CAST(${expression} AS ${type})` : `(${expression})`;
}

/** MySQL cuts a double's text to 22 characters, but not in JSON, where a whole number would get a ".0". */
export const withAllDigits = (double: string): string =>
  `IF(CONCAT(${double}) + 0e0 <> ${double} OR ABS(${double}) > 1e308, CONCAT(JSON_EXTRACT(JSON_ARRAY(${double}), '$[0]')), CONCAT(${double}))`;

export function jsonDocument(json: string): string {
  // A connection's character set may lack what a document holds.
  const spell = (value: string): string => (/[^ -~]/.test(value) ? asHex(value) : text(value));
  const corrections = doublesAtRisk(json).map(([path, value]) => `${spell(path)}, ${value.toExponential()}`);
  return corrections.length > 0 ? `JSON_REPLACE(${spell(json)}, ${corrections.join(', ')})` : spell(json);
}

/** Hex doubles the length, which must still fit a packet. */
const LONGEST_HEX = 2 ** 20;

/** The connection's character set may lack what the column can hold. */
const textForColumn = (value: string): string =>
  value.length < LONGEST_HEX && /[^\0-\x7f]/.test(value) ? asHex(value) : text(value);

/** Cut as Sequelize cuts it, since the server might round up. A column with a fraction gets milliseconds at least. */
function timestampOf(
  column: Column,
  { utc, wall }: Record<'utc' | 'wall', string>,
  leastDigits: number,
): string {
  const declared = Number(/\((\d)\)/.exec(column.type)?.[1] ?? 0);
  const digits = declared > 0 ? Math.max(3, declared) : leastDigits;
  const time = `'${(column.zoned ? utc : wall).slice(0, 'YYYY-MM-DD HH:mm:ss'.length + (digits && digits + 1))}'`;
  return column.zoned ? `CONVERT_TZ(${time}, '+00:00', @@session.time_zone)` : time;
}

/** MySQL would take GeoJSON to be in WGS 84, where Sequelize leaves the reference system to the column. */
const geometryOf = ({ srid }: Column, json: string): string =>
  `ST_GeomFromGeoJSON(${text(json)}${srid === undefined ? '' : `, 1, ${srid}`})`;

export const mysqlValues: ValueSyntax = {
  quote,
  text,
  syntaxInUse: async (session) =>
    (await session.value('SELECT @@sql_mode'))?.includes('NO_BACKSLASH_ESCAPES')
      ? 'mysql without escapes'
      : 'mysql',
  exact(column, expression) {
    const sql = expression ? cast(column, expression) : column.sql;
    if (column.kind === 'binary') return `HEX(${sql})`;
    // A FLOAT prints with six digits unless it is widened, a BIT as bytes, and ZEROFILL with zeros.
    const widened = column.kind === 'float' ? `${sql} + 0e0` : NUMERIC.has(column.kind) ? `${sql} + 0` : sql;
    const whole = column.kind === 'float' && !expression ? withAllDigits(widened) : widened;
    return `CAST(${whole} AS CHAR CHARACTER SET utf8mb4)`;
  },
  literal(column, exact) {
    if (exact === null) return 'NULL';
    if (column.kind === 'binary') return `X'${exact}'`;
    return isNumber(column, exact) ? exact : textForColumn(exact);
  },
  toValue(column, exact) {
    if (column.kind === 'binary') return Buffer.from(exact, 'hex');
    if (column.kind === 'boolean' && (exact === '0' || exact === '1')) return exact === '1';
    if (column.kind === 'bit')
      return textValue(
        BigInt(exact)
          .toString(2)
          .padStart(Number(/\d+/.exec(column.type)?.[0]), '0'),
      );
    return isNumber(column, exact) ? { kind: 'number', text: exact } : textValue(exact);
  },
  decode(column, exact) {
    if (column.kind === 'binary') return Buffer.from(exact, 'hex');
    return column.kind === 'integer' || column.kind === 'boolean' ? integerOrDigits(exact) : exact;
  },
  encode(column, value) {
    if (value === null) return 'NULL';
    if (typeof value === 'boolean') return value ? '1' : '0';
    if (Buffer.isBuffer(value)) return `X'${hexOf(value)}'`;
    if (Array.isArray(value)) return text(JSON.stringify(value));
    if (value.kind === 'timestamp') return timestampOf(column, value, 0);
    if (column.isGeometry && value.kind === 'json') return geometryOf(column, value.text);
    if (column.kind === 'bit' && /^[01]+$/.test(value.text)) return `b'${value.text}'`;
    // MariaDB keeps JSON as text, under another type.
    if (column.type === 'json') return jsonDocument(value.text);
    if (value.kind !== 'number') return textForColumn(value.text);
    if (!/\d$/.test(value.text)) throw new Error(`MySQL cannot store ${value.text}`);
    return value.text;
  },
  comparable: (exact) => `CAST(coalesce(concat('=', ${exact}), '') AS BINARY)`,
  tupleSet: (_columns, tuples) => tuples.map((tuple) => `(${tuple.join(', ')})`).join(', '),
};

/** Sequelize's dialect of that name sends milliseconds to any column. */
export const mariadbValues: ValueSyntax = {
  ...mysqlValues,
  encode: (column, value) =>
    value && typeof value === 'object' && 'wall' in value
      ? timestampOf(column, value, 3)
      : mysqlValues.encode(column, value),
};
