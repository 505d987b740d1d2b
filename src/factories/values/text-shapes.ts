import { choice, counting, spell, type ValueRange } from './counting';
import { DIGITS, ipv4, LETTERS, uuids } from './text-ranges';

const framed = (before: string, alphabet: string, length: number, after = ''): ValueRange =>
  counting(alphabet.length ** length, (index) => before + spell(index, alphabet, length) + after);

const HEX = `${DIGITS}abcdef`;

const addresses = framed('', LETTERS, 10, '@example.test');
const urls = framed('https://example.test/', LETTERS, 10);

/** Those that an attribute's name or a parser's complaint points to. */
export const NAMED_SHAPES: [RegExp, ValueRange][] = [
  [/json/i, choice(['{}'])],
  [/ur[li](?![a-z])|link|href/i, urls],
  [/e_?mail/i, addresses],
];

/** Kinds of text that apps often ask for, to try on a validator whose rule cannot be read. */
export const TEXT_SHAPES: ValueRange[] = [
  framed('', LETTERS, 10),
  addresses,
  urls,
  framed('', LETTERS, 10, '.example.test'),
  framed('Aa1!', LETTERS, 10),
  framed('1', DIGITS, 8),
  // North America keeps these numbers for fiction.
  framed('+120255501', DIGITS, 2),
  framed('#', HEX, 6),
  framed('', HEX, 32),
  framed('', HEX, 64),
  framed('/', LETTERS, 10),
  framed('1.0.', '123456789', 6),
  framed('', LETTERS, 40),
  framed('', LETTERS, 3),
  framed('', LETTERS.toUpperCase(), 3),
  framed('0x', HEX, 40),
  uuids(4),
  ipv4,
  ...['{}', '2020-01-01', 'UTC', 'en', 'en_US', 'en-US', 'US', 'USD', '0 0 * * *', 'text/plain', '12:00'].map(
    (text) => choice([text]),
  ),
];
