import { getOrCreate } from '../../support/collections';

const CLASSES: Record<string, string> = {
  alpha: 'a-zA-Z',
  digit: '0-9',
  alnum: 'a-zA-Z0-9',
  upper: 'A-Z',
  lower: 'a-z',
  space: '\\s',
  xdigit: '0-9a-fA-F',
};

const escape = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');

const fromLike = (pattern: string): string =>
  `^${pattern.replace(/\\?[^]/g, (part) => ({ '%': '.*', _: '.' })[part] ?? escape(part.slice(-1)))}$`;

const fromGlob = (pattern: string): string =>
  `^${pattern.replace(/\[[^\]]+\]|[^]/g, (part) => ({ '*': '.*', '?': '.' })[part] ?? (part.length > 1 ? part : escape(part)))}$`;

const fromPosix = (pattern: string): string =>
  pattern
    .replace(/\[:(\w+):\]/g, (whole, name: string) => CLASSES[name] ?? whole)
    .replace(/^\\A/, '^')
    .replace(/\\Z$/i, '$');

const TRANSLATIONS: Record<string, (pattern: string) => string> = {
  like: fromLike,
  ilike: fromLike,
  glob: fromGlob,
  regexp: fromPosix,
  iregexp: fromPosix,
  regexp_like: fromPosix,
};

const known = new Map<string, RegExp | null>();

/** What the operator `name` takes `pattern` to mean. Null if it is no such operator, or JavaScript cannot say the same. */
export function patternOf(name: string, pattern: unknown): RegExp | null {
  if (!Object.hasOwn(TRANSLATIONS, name) || typeof pattern !== 'string') return null;
  return getOrCreate(known, `${name} ${pattern}`, () => {
    try {
      return new RegExp(TRANSLATIONS[name]?.(pattern) ?? '', name.startsWith('i') ? 'i' : '');
    } catch {
      return null;
    }
  });
}
