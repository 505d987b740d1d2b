import { createHash } from 'node:crypto';
import { formatUuid } from '../../support/random';
import { DAY } from '../checks/operands';
import { counting, LARGEST, spell, type ValueRange } from './counting';
import { dateOnly, dates, numbers } from './ordered-ranges';
import { matching } from './patterns';
import { ValueRules } from './value-rules';

export const LETTERS = 'abcdefghijklmnopqrstuvwxyz';
export const DIGITS = '0123456789';
export const LETTERS_AND_DIGITS = LETTERS + DIGITS;

export function uuids(version: unknown): ValueRange {
  const digit = /^[1-8]$/.test(String(version)) ? String(version) : '4';
  return counting(LARGEST, (index) =>
    formatUuid(createHash('md5').update(String(index)).digest('hex'), digit, '8'),
  );
}

export const ipv4 = counting(2 ** 24, (index) => `10.${index >> 16}.${(index >> 8) & 255}.${index & 255}`);

function words(rules: ValueRules, limit: number): ValueRange {
  const [shortest, longest] = rules.lengths(limit);
  const alphabet = rules.has('isAlpha') ? LETTERS : LETTERS_AND_DIGITS;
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
  const present = (text: string): string =>
    rules.has('isUppercase') || rules.limits.isUppercase ? text.toUpperCase() : text;
  return counting(length > 0 && shortest <= longest ? alphabet.length ** length : 0, (index) =>
    present(prefix + contained + spell(index, alphabet, length) + suffix),
  );
}

function plainTexts(rules: ValueRules, limit: number): ValueRange {
  if (rules.has('isUUID', 'isUUIDv4')) return uuids(rules.argument('isUUID'));
  if (rules.has('isIP', 'isIPv4')) return ipv4;
  if (rules.has('isIPv6'))
    return counting(
      2 ** 32,
      (index) => `fd00::${(index >>> 16).toString(16)}:${(index & 0xffff).toString(16)}`,
    );
  if (rules.has('isDate', 'isAfter', 'isBefore')) return dates(rules, DAY, dateOnly);
  if (!rules.has('isNumeric', 'isInt', 'isDecimal', 'isFloat', 'min', 'max')) return words(rules, limit);
  const [shortest, longest] = rules.lengths(limit);
  if (shortest > 14) return counting(LARGEST, (index) => `1${spell(index, DIGITS, shortest - 1)}`);
  return numbers(rules, shortest > 1 ? 10 ** (shortest - 1) : 0, 10 ** Math.min(longest, 14) - 1, 0, String);
}

const SAMPLES = 50;

function samplesOf(range: ValueRange): string[] {
  return Array.from({ length: SAMPLES }, (_, at) =>
    String(range.at(Math.floor((range.size * at) / (SAMPLES + 0.3)))),
  );
}

export function texts(rules: ValueRules, limit: number): ValueRange {
  const plain = plainTexts(rules, limit);
  const wanted = [...rules.patterns('is', 'regex', 'matches'), ...(rules.limits.patterns ?? [])];
  const unwanted = rules.patterns('not', 'notRegex');
  const accepts = (text: string): boolean =>
    wanted.every((pattern) => pattern.test(text)) && !unwanted.some((pattern) => pattern.test(text));
  const suits = (range: ValueRange): boolean => range.size > 0 && samplesOf(range).every(accepts);
  if (wanted.length + unwanted.length === 0 || suits(plain)) return plain;
  // Where the usual kinds of text will do, they are easier to read than a random match, and never repeat.
  const { attribute, limits } = rules;
  const usual = ['isAlphanumeric', 'isAlpha', 'isEmail', 'isUrl'].map((name) =>
    words(new ValueRules({ ...attribute, validate: { ...attribute.validate, [name]: true } }, limits), limit),
  );
  const isInCase = (text: string): boolean =>
    (!(rules.has('isUppercase') || limits.isUppercase) || text === text.toUpperCase()) &&
    (!rules.has('isLowercase') || text === text.toLowerCase());
  let found = usual.find(suits);
  // A pattern of lookaheads alone, as for a password, is met by chance.
  for (const pattern of [...wanted, /^[a-z][A-Z]\d[!@#$%&*][a-zA-Z\d]*$/])
    found ??= matching(pattern, rules.lengths(limit), (text) => accepts(text) && isInCase(text));
  return found ?? plain;
}
