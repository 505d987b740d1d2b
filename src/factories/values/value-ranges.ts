import { createHash } from 'node:crypto';
import type { Attribute, DataType } from '../sequelize/internals';
import { validatorArguments } from '../sequelize/validators';

/** The values that an attribute may be given, numbered from 0. */
export interface ValueRange {
  size: number;
  at(index: number): unknown;
  /** A short list, of which the first will do unless values must differ. */
  isChoice?: boolean;
}

/** Large enough that two processes do not meet, small enough to count exactly. */
const LARGEST = 2 ** 47;
const DAY = 86_400_000;
const LETTERS = 'abcdefghijklmnopqrstuvwxyz';
const DIGITS = '0123456789';
const INTEGER_BITS: Record<string, number> = {
  TINYINT: 8,
  SMALLINT: 16,
  MEDIUMINT: 24,
  INTEGER: 32,
  BIGINT: 48,
};

const choice = (values: readonly unknown[]): ValueRange => ({
  size: values.length,
  at: (index) => values[index],
  isChoice: true,
});
const counting = (size: number, at: ValueRange['at']): ValueRange => ({
  size: Math.max(0, Math.min(Math.floor(size), LARGEST)),
  at,
});
const constant = (make: () => unknown): ValueRange => ({ size: 1, at: make, isChoice: true });

function spell(index: number, alphabet: string, length: number): string {
  let text = '';
  for (let rest = index; text.length < length; rest = Math.floor(rest / alphabet.length))
    text = alphabet[rest % alphabet.length] + text;
  return text;
}

class Rules {
  constructor(readonly attribute: Attribute) {}

  has(...names: string[]): boolean {
    return names.some((name) => validatorArguments(this.attribute, name) !== undefined);
  }

  argument(name: string, position = 0): unknown {
    return validatorArguments(this.attribute, name)?.[position];
  }

  number(name: string, fallback: number, position = 0): number {
    return Number(this.argument(name, position) ?? fallback);
  }
}

function numbers(
  rules: Rules,
  lowest: number,
  highest: number,
  scale: number,
  present: (text: string) => unknown,
): ValueRange {
  const [min, max] = [
    Math.max(lowest, rules.number('min', lowest)),
    Math.min(highest, rules.number('max', highest)),
  ];
  // From 1 up where the range allows that and is not so small that every value counts.
  const start = min < 1 && max >= 1000 ? 1 : min;
  const step = Math.floor(max) - Math.ceil(start) >= 10 || rules.has('isInt') ? 1 : 10 ** -scale;
  const first = Math.ceil(start / step - 1e-9);
  return counting(Math.floor(max / step + 1e-9) - first + 1, (index) =>
    present(((first + index) * step).toFixed(step === 1 ? 0 : scale)),
  );
}

function uuids(version: unknown): ValueRange {
  return counting(LARGEST, (index) => {
    const hex = createHash('md5').update(String(index)).digest('hex');
    return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${/^[1-8]$/.test(String(version)) ? String(version) : 4}${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20)}`;
  });
}

function dates(rules: Rules, step: number, present: (date: Date) => unknown): ValueRange {
  const bound = (name: string): number | undefined =>
    rules.has(name)
      ? new Date((rules.argument(name) as string | undefined) ?? Date.now()).getTime()
      : undefined;
  const [after, before] = [bound('isAfter'), bound('isBefore')];
  const first =
    after === undefined
      ? Math.min(Date.UTC(2020, 0, 1), (before ?? Infinity) - 3650 * DAY)
      : (Math.floor(after / DAY) + 2) * DAY;
  return counting(((before ?? first + (step === DAY ? 1e6 : 6000) * DAY) - first) / step, (index) =>
    present(new Date(first + index * step)),
  );
}

const ipv4 = counting(2 ** 24, (index) => `10.${index >> 16}.${(index >> 8) & 255}.${index & 255}`);

function words(rules: Rules, limit: number): ValueRange {
  const [shortest, longest] = [rules.number('len', 1), Math.min(limit, rules.number('len', limit, 1))];
  const alphabet = rules.has('isAlpha') ? LETTERS : LETTERS + DIGITS;
  const contained = rules.has('contains') ? String(rules.argument('contains')) : '';
  const frames: [string, string][] = rules.has('isEmail')
    ? [
        ['', '@example.test'],
        ['', '@e.test'],
        ['', '@e.co'],
      ]
    : rules.has('isUrl', 'isURL')
      ? [
          ['https://example.test/', ''],
          ['', '.test'],
        ]
      : rules.has('isAlpha', 'isAlphanumeric')
        ? [['', '']]
        : [
            [`${rules.attribute.fieldName.toLowerCase().replace(/[^a-z\d]/g, '')}-`, ''],
            ['', ''],
          ];
  // The frame gives way before the part that varies does.
  const [prefix = '', suffix = ''] =
    frames.find(([before, after]) => before.length + contained.length + after.length + 9 <= longest) ??
    frames.at(-1) ??
    [];
  const frame = prefix.length + contained.length + suffix.length;
  const length = Math.min(longest - frame, Math.max(9, shortest - frame));
  const present = (text: string): string => (rules.has('isUppercase') ? text.toUpperCase() : text);
  return counting(length > 0 && shortest <= longest ? alphabet.length ** length : 0, (index) =>
    present(prefix + contained + spell(index, alphabet, length) + suffix),
  );
}

function texts(rules: Rules, limit: number): ValueRange {
  if (rules.has('isUUID', 'isUUIDv4')) return uuids(rules.argument('isUUID'));
  if (rules.has('isIP', 'isIPv4')) return ipv4;
  if (rules.has('isIPv6'))
    return counting(
      2 ** 32,
      (index) => `fd00::${(index >>> 16).toString(16)}:${(index & 0xffff).toString(16)}`,
    );
  if (rules.has('isDate', 'isAfter', 'isBefore'))
    return dates(rules, DAY, (date) => date.toISOString().slice(0, 10));
  if (!rules.has('isNumeric', 'isInt', 'isDecimal', 'isFloat', 'min', 'max')) return words(rules, limit);
  const [shortest, longest] = [rules.number('len', 1), Math.min(limit, rules.number('len', limit, 1))];
  if (shortest > 14) return counting(LARGEST, (index) => `1${spell(index, DIGITS, shortest - 1)}`);
  return numbers(rules, shortest > 1 ? 10 ** (shortest - 1) : 0, 10 ** Math.min(longest, 14) - 1, 0, String);
}

/** A type that is given as SQL, such as `'VARCHAR(20)'`. */
function fromSql(sql: string): DataType {
  const [, name = '', length, scale] =
    /^(\w+)(?:[^(]*\((\d+)(?:,\s*(\d+))?\))?/.exec(sql.toUpperCase()) ?? [];
  const key =
    {
      VARCHAR: 'STRING',
      INT: 'INTEGER',
      NUMERIC: 'DECIMAL',
      TIMESTAMP: 'DATE',
      DATETIME: 'DATE',
      DATE: 'DATEONLY',
    }[name] ?? name;
  return {
    key,
    options: { length, precision: Number(length) || undefined, scale: Number(scale) || undefined },
  };
}

function rangeOfType(rules: Rules, type: DataType): ValueRange | undefined {
  const { key = '', options = {} } = type;
  const bits = INTEGER_BITS[key];
  if (bits) return numbers(rules, options.unsigned ? 0 : -(2 ** (bits - 1)), 2 ** (bits - 1) - 1, 0, Number);
  switch (key) {
    case 'STRING':
    case 'CHAR':
      return texts(rules, Number(options.length) || 255);
    case 'TEXT':
    case 'CITEXT':
    case 'TSVECTOR':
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
    case 'DOUBLE PRECISION':
      return numbers(rules, -999_999, 999_999, 2, Number);
    case 'DATE':
      return dates(rules, 1000, (date) => date);
    case 'DATEONLY':
      return dates(rules, DAY, (date) => date.toISOString().slice(0, 10));
    case 'TIME':
      return counting(86_400, (index) => new Date(index * 1000).toISOString().slice(11, 19));
    case 'BLOB':
      return counting(LARGEST, (index) => Buffer.from(spell(index, LETTERS + DIGITS, 10)));
    case 'INET':
    case 'CIDR':
      return ipv4;
    case 'MACADDR':
      return counting(2 ** 40, (index) =>
        `02${spell(index, '0123456789abcdef', 10)}`.replace(/..(?!$)/g, '$&:'),
      );
    case 'JSON':
    case 'JSONB':
    case 'HSTORE':
      return constant(() => ({}));
    case 'ARRAY':
    case 'RANGE':
      return constant(() => []);
    default:
      return undefined;
  }
}

/** The values that suit an attribute's type, length and built-in validators. Undefined for a type that has no obvious ones. */
export function rangeOf(attribute: Attribute): ValueRange | undefined {
  const rules = new Rules(attribute);
  const [allowed, banned] = ['isIn', 'notIn'].map((name) => rules.argument(name));
  const listed = rules.has('equals')
    ? choice([rules.argument('equals')])
    : Array.isArray(allowed)
      ? choice(allowed)
      : undefined;
  const range =
    listed ??
    rangeOfType(rules, typeof attribute.type === 'string' ? fromSql(attribute.type) : attribute.type);
  if (
    !range ||
    !Array.isArray(banned) ||
    (!range.isChoice && range.size > 1000 && typeof range.at(0) !== 'number')
  )
    return range;
  const isAllowed = (value: unknown): boolean => !banned.map(String).includes(String(value));
  if (range.size <= 1000)
    return {
      ...choice(Array.from({ length: range.size }, (_, index) => range.at(index)).filter(isAllowed)),
      isChoice: range.isChoice,
    };
  const at = (index: number): unknown =>
    isAllowed(range.at(index)) ? range.at(index) : at((index + 1) % range.size);
  return { size: range.size, at };
}
