/** `with escapes` and `without escapes` are for sessions where a setting has changed what a backslash means in a string. */
export type Syntax = 'postgres' | 'sqlite' | 'mysql' | 'postgres with escapes' | 'mysql without escapes';

export const isPostgres = (syntax: Syntax): boolean => syntax.startsWith('postgres');

export interface Token {
  /** A `group` is a pair of parentheses with all that is inside. */
  kind: 'word' | 'name' | 'string' | 'number' | 'parameter' | 'symbol' | 'group';
  text: string;
  /** The text in capitals for a word, else empty: a quoted name is never a keyword. */
  keyword: string;
  start: number;
  end: number;
}

const quoted = (mark: string): string => `${mark}[^${mark}]*(?:${mark}${mark}[^${mark}]*)*${mark}`;
const backslashed = (mark: string): string =>
  String.raw`${mark}[^${mark}\\]*(?:(?:\\[^]|${mark}${mark})[^${mark}\\]*)*${mark}`;
const blockComment = String.raw`/\*[^]*?(?:\*/|$)`;

/** In PostgreSQL comments nest, so a pattern can only find where one starts. */
const NESTING_COMMENT = '/*';

interface Patterns {
  token: RegExp;
  /** Only what matters when looking for a closing parenthesis. */
  nesting: RegExp;
}

function patterns(comment: string, string: string, name: string, parameter: string): Patterns {
  const number = String.raw`0x[\da-fA-F]+|\d+(?:\.\d*)?(?:[eE][-+]?\d+)?`;
  const word = String.raw`[\w\u0080-\uffff][\w$\u0080-\uffff]*`;
  return {
    token: new RegExp(
      `[ \\t-\\r]+|${comment}|(?<string>[xX]'[^']*'|${string})|(?<name>${name})|(?<parameter>${parameter})|(?<number>(?:${number})(?!\\w))|(?<word>${word})|(?<symbol>[^])`,
      'y',
    ),
    nesting: new RegExp(`[()]|${string}|${name}|${comment}`, 'g'),
  };
}

function postgresPatterns(plainString: string): Patterns {
  const outsideWord = String.raw`(?<![\w$\u0080-\uffff])`;
  // A string that goes on after a line break keeps its escapes.
  const escaped = String.raw`[eE]${backslashed("'")}(?:[ \t]*[\r\n]\s*${backslashed("'")})*`;
  const dollars = String.raw`\$(?<tag>(?:[a-zA-Z_\u0080-\uffff][\w\u0080-\uffff]*)?)\$[^]*?\$\k<tag>\$`;
  return patterns(
    String.raw`--[^\r\n]*|/\*`,
    `${plainString}|${outsideWord}(?:${escaped}|${dollars})`,
    quoted('"'),
    String.raw`\$\d+`,
  );
}

const mysqlPatterns = (string: (mark: string) => string): Patterns =>
  patterns(
    // The server runs what stands inside /*! … */, so only its marks are passed over.
    String.raw`--(?![!-\uffff])[^\n]*|#[^\n]*|/\*M?!\d*|\*/(?!\*)|${blockComment}`,
    `${string("'")}|${string('"')}`,
    quoted('`'),
    String.raw`\?`,
  );

const SYNTAXES: Record<Syntax, Patterns> = {
  postgres: postgresPatterns(quoted("'")),
  'postgres with escapes': postgresPatterns(backslashed("'")),
  sqlite: patterns(
    String.raw`--[^\n]*|\ufeff|${blockComment}`,
    quoted("'"),
    String.raw`${quoted('"')}|${quoted('`')}|\[[^\]]*\]`,
    String.raw`\?\d*|[$:@]\w+`,
  ),
  mysql: mysqlPatterns(backslashed),
  'mysql without escapes': mysqlPatterns(quoted),
};

function endOfNestingComment(sql: string, start: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = start;
  let depth = 0;
  for (let match = marks.exec(sql); match; match = marks.exec(sql)) {
    depth += match[0] === NESTING_COMMENT ? 1 : -1;
    if (depth === 0) return marks.lastIndex;
  }
  return sql.length;
}

const KINDS = ['word', 'symbol', 'name', 'string', 'parameter', 'number'] as const;

function endOfGroup(sql: string, start: number, nesting: RegExp): number {
  nesting.lastIndex = start;
  let depth = 0;
  for (let match = nesting.exec(sql); match; match = nesting.exec(sql)) {
    if (match[0] === '(') depth++;
    else if (match[0] === NESTING_COMMENT) nesting.lastIndex = endOfNestingComment(sql, match.index);
    else if (match[0] === ')' && --depth === 0) return nesting.lastIndex;
  }
  return sql.length;
}

/** The tokens of `sql` between two offsets, without comments and without descending into parentheses. */
export function tokenize(sql: string, syntax: Syntax, from = 0, to = sql.length): Token[] {
  const { token, nesting } = SYNTAXES[syntax];
  const tokens: Token[] = [];
  for (let start = from, end: number; start < to; start = end) {
    let kind: Token['kind'] | undefined;
    if (sql[start] === '(') {
      kind = 'group';
      end = endOfGroup(sql, start, nesting);
    } else if (sql[start] === ',') {
      kind = 'symbol';
      end = start + 1;
    } else {
      token.lastIndex = start;
      const match = token.exec(sql);
      const groups = match?.groups;
      end = match?.[0] === NESTING_COMMENT ? endOfNestingComment(sql, start) : token.lastIndex;
      kind = KINDS.find((name) => groups?.[name] !== undefined);
    }
    if (!kind) continue;
    const text = sql.slice(start, end);
    tokens.push({ kind, text, keyword: kind === 'word' ? text.toUpperCase() : '', start, end });
  }
  return tokens;
}

/** Splits at a symbol, dropping empty parts. */
export function splitAt(tokens: readonly Token[], symbol: string): Token[][] {
  const parts: Token[][] = [[]];
  let brackets = 0;
  for (const token of tokens) {
    if (token.text === '[') brackets++;
    if (token.text === ']') brackets--;
    if (token.text === symbol && brackets === 0) parts.push([]);
    else parts.at(-1)?.push(token);
  }
  return parts.filter((part) => part.length > 0);
}

/** Whether the token can be an identifier, bare or quoted. */
export const isName = (token: Token | undefined): boolean => token?.kind === 'word' || token?.kind === 'name';

/** The identifier that a token stands for. */
export function identifier(token: Token | undefined, syntax: Syntax): string {
  if (!token) return '';
  if (token.kind === 'word')
    return isPostgres(syntax)
      ? token.text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())
      : token.text;
  const mark = token.text.slice(-1);
  return token.text.slice(1, -1).replaceAll(mark + mark, mark);
}

/** What a string token says, as far as code inside it needs: of the backslash escapes, only quotes and line breaks. */
export function contentOf({ text }: Token, syntax: Syntax): string {
  if (text.startsWith('$')) {
    const mark = text.indexOf('$', 1) + 1;
    return text.slice(mark, -mark);
  }
  const hasEscapes = /^e/i.test(text) || syntax === 'mysql' || syntax === 'postgres with escapes';
  const mark = text.slice(-1);
  const inner = text.slice(text.indexOf(mark) + 1, -1);
  return inner.replace(
    new RegExp(`${mark}${mark}${hasEscapes ? '|\\\\([^])' : '()'}`, 'g'),
    (_, escaped?: string) => (escaped ? (/[nrt]/.test(escaped) ? '\n' : escaped) : mark),
  );
}
