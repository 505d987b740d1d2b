import { types } from 'node:util';
import type { DataType } from '../../sequelize/internals';
import { isPlainObject } from '../../support/collections';
import { DAY, ordinalOf } from '../checks/operands';
import { choice, constant, counting, filtered, LARGEST, spell, type ValueRange } from './counting';
import { admits, isSame, type Limits } from './limits';
import { dateOnly, dates, numbers, timeOfDay, times } from './ordered-ranges';
import { typeFromSql } from './sql-types';
import { DIGITS, ipv4, LETTERS_AND_DIGITS, texts, uuids } from './text-ranges';
import { type Described, ValueRules } from './value-rules';

export const INTEGER_BITS: Record<string, number> = {
  TINYINT: 8,
  SMALLINT: 16,
  MEDIUMINT: 24,
  INTEGER: 32,
  BIGINT: 48,
};

export function dataTypeOf({ type }: Pick<Described, 'type'>): DataType {
  if (typeof type === 'string') return typeFromSql(type);
  if (type.key !== 'VIRTUAL') return type;
  return dataTypeOf({ type: (type as { returnType?: DataType }).returnType ?? 'varchar' });
}

function lists(rules: ValueRules, { type }: DataType): ValueRange {
  const { shortest = 0 } = rules.limits;
  const items = type && shortest > 0 ? rangeOf({ fieldName: rules.attribute.fieldName, type }) : undefined;
  if (!items) return constant(() => []);
  return counting(items.size, (index) =>
    Array.from({ length: shortest }, (_, at) => items.at((index + at) % items.size)),
  );
}

const RING = '[[0,0],[0,1],[1,1],[0,0]]';
const COORDINATES = {
  Point: '[0,0]',
  LineString: RING,
  Polygon: `[${RING}]`,
  MultiPoint: RING,
  MultiLineString: `[${RING}]`,
  MultiPolygon: `[[${RING}]]`,
};

/** As GeoJSON, which only Sequelize's own type can turn into SQL. */
function geometries(dataType: DataType): ValueRange | undefined {
  if (!('toSql' in dataType)) return undefined;
  const { type: kind = 'Point' } = dataType as { type?: string };
  const [type, coordinates] =
    Object.entries(COORDINATES).find(([name]) => name.toUpperCase() === kind.toUpperCase()) ?? [];
  return coordinates
    ? constant(() => ({ type, coordinates: JSON.parse(coordinates) as unknown }))
    : undefined;
}

function rangeOfType(rules: ValueRules, type: DataType): ValueRange | undefined {
  const { key = '', options = {} } = type;
  const { min, max } = rules.limits;
  const bits = INTEGER_BITS[key];
  if (bits) {
    // Where only the upper half of an unsigned type is left.
    const highest = 2 ** (options.unsigned && (min || max) ? bits : bits - 1) - 1;
    return numbers(rules, options.unsigned ? 0 : -(2 ** (bits - 1)), highest, 0, Number);
  }
  switch (key) {
    case 'STRING':
    case 'CHAR':
      return texts(rules, Number(options.length) || 255);
    case 'TEXT':
    case 'CITEXT':
    case 'TSVECTOR':
    case 'XML':
      return texts(rules, options.length === 'tiny' ? 255 : Infinity);
    case 'UUID':
      return uuids(rules.argument('isUUID'));
    case 'ENUM':
      return choice(type.values ?? []);
    case 'BOOLEAN':
      return choice([false, true]);
    case 'DECIMAL': {
      const { precision = 10, scale = 0 } = options;
      const highest = 10 ** Math.min(14, precision - scale) - 10 ** -scale;
      return numbers(rules, options.unsigned ? 0 : -highest, highest, Math.min(scale, 6), String);
    }
    case 'FLOAT':
    case 'REAL':
    case 'DOUBLE PRECISION': {
      const reach = Math.max(999_999, 2 * (min?.value ?? 0), -2 * (max?.value ?? 0));
      return numbers(rules, -reach, reach, 2, Number);
    }
    case 'YEAR':
      return numbers(rules, 2000, 2155, 0, Number);
    case 'DATE':
      return dates(rules, 1000, (date) => date);
    case 'DATEONLY':
      return dates(rules, DAY, dateOnly);
    case 'TIME':
    case 'INTERVAL':
      return times(rules);
    case 'BLOB': {
      const [shortest, longest] = rules.lengths(Number(options.length) || Infinity);
      const length = Math.min(longest, Math.max(shortest, 10));
      return counting(36 ** length, (index) => Buffer.from(spell(index, LETTERS_AND_DIGITS, length)));
    }
    case 'BIT':
      return counting(2 ** Number(options.length ?? 1), (index) =>
        spell(index, '01', Number(options.length ?? 1)),
      );
    case 'LTREE':
      return counting(LARGEST, (index) => spell(index, LETTERS_AND_DIGITS, 10));
    case 'INET':
    case 'CIDR':
      return ipv4;
    case 'MACADDR':
      return counting(2 ** 40, (index) =>
        `02${spell(index, `${DIGITS}abcdef`, 10)}`.replace(/..(?!$)/g, '$&:'),
      );
    case 'JSON':
    case 'JSONB':
      return { size: 2, at: (index) => (index === 0 ? {} : []), isChoice: true };
    case 'GEOMETRY':
    case 'GEOGRAPHY':
      return geometries(type);
    case 'HSTORE':
      return constant(() => ({}));
    case 'ARRAY':
      return lists(rules, type);
    case 'RANGE':
      return constant(() => []);
    default:
      return undefined;
  }
}

/** A constant of a check, as the model holds a value of this type. */
function fromConstant({ key = '' }: DataType, value: string | number): unknown {
  if (key === 'BOOLEAN') return Number(value) !== 0;
  if (key === 'DATE') return new Date(ordinalOf(value));
  if (key === 'DATEONLY') return dateOnly(new Date(ordinalOf(value)));
  if (key === 'TIME') return timeOfDay(ordinalOf(value));
  return key in INTEGER_BITS || /^(FLOAT|REAL|DOUBLE)/.test(key) ? Number(value) : String(value);
}

const toConstant = (value: unknown): string | number =>
  types.isDate(value) || typeof value === 'boolean' || typeof value === 'number'
    ? Number(value)
    : String(value);

function listedBy(rules: ValueRules, type: DataType): unknown[] | undefined {
  const among = rules.argument('isIn');
  // `isIn: ['a', 'b']`, without the second pair of brackets, takes only the first. Of an object, the keys count.
  const listedIn = typeof among === 'string' ? [among] : isPlainObject(among) ? Object.keys(among) : among;
  const allowed = rules.has('equals') ? [rules.argument('equals')] : listedIn;
  const listed = Array.isArray(allowed)
    ? (allowed as unknown[])
    : type.key === 'ENUM'
      ? type.values
      : undefined;
  const { values } = rules.limits;
  if (!values) return listed && [...listed];
  return (
    listed?.filter((one) => values.some((value) => isSame(value, toConstant(one)))) ??
    values.map((value) => fromConstant(type, value))
  );
}

/** The values that suit an attribute's type, length and built-in validators. Undefined for a type that has no obvious ones. */
export function rangeOf(attribute: Described, limits: Limits = {}): ValueRange | undefined {
  const rules = new ValueRules(attribute, limits);
  const type = dataTypeOf(attribute);
  const listed = listedBy(rules, type);
  const range = listed ? choice(listed) : rangeOfType(rules, type);
  const notIn = rules.argument('notIn');
  const banned = Array.isArray(notIn) ? notIn.map(String) : [];
  const hasExceptions = banned.length + (limits.banned?.length ?? 0) > 0;
  if (!range || !(listed ?? hasExceptions)) return range;
  // Among many texts, the few that are banned will not come up.
  if (!listed && range.size > 2 ** 24 && type.key !== 'DECIMAL' && typeof range.at(0) === 'string')
    return range;
  return filtered(range, (value) => !banned.includes(String(value)) && admits(limits, toConstant(value)));
}
