export type Syntax = 'postgres' | 'sqlite' | 'mysql';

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
const blockComment = String.raw`/\*[^]*?\*/`;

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
      `\\s+|${comment}|(?<string>[xX]'[^']*'|${string})|(?<name>${name})|(?<parameter>${parameter})|(?<number>(?:${number})(?!\\w))|(?<word>${word})|(?<symbol>[^])`,
      'y',
    ),
    nesting: new RegExp(`[()]|${string}|${name}|${comment}`, 'g'),
  };
}

const SYNTAXES: Record<Syntax, Patterns> = {
  postgres: patterns(
    `--.*|${blockComment}`,
    String.raw`${quoted("'")}|\b[eE]${backslashed("'")}|(?<![\w$])\$(?<tag>(?:[a-zA-Z_]\w*)?)\$[^]*?\$\k<tag>\$`,
    quoted('"'),
    String.raw`\$\d+`,
  ),
  sqlite: patterns(
    `--.*|${blockComment}`,
    quoted("'"),
    String.raw`${quoted('"')}|${quoted('`')}|\[[^\]]*\]`,
    String.raw`\?\d*|[$:@]\w+`,
  ),
  mysql: patterns(
    // The server runs what stands inside /*! … */, so only its marks are passed over.
    String.raw`--(?=\s).*|#.*|/\*M?!\d*|\*/|${blockComment}`,
    `${backslashed("'")}|${backslashed('"')}`,
    quoted('`'),
    String.raw`\?`,
  ),
};

const KINDS = ['word', 'symbol', 'name', 'string', 'parameter', 'number'] as const;

function endOfGroup(sql: string, start: number, nesting: RegExp): number {
  nesting.lastIndex = start;
  let depth = 0;
  for (let match = nesting.exec(sql); match; match = nesting.exec(sql)) {
    if (match[0] === '(') depth++;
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
      const groups = token.exec(sql)?.groups;
      end = token.lastIndex;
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

/** The identifier that a token stands for. */
export function identifier(token: Token | undefined, syntax: Syntax): string {
  if (!token) return '';
  if (token.kind === 'word') return syntax === 'postgres' ? token.text.toLowerCase() : token.text;
  const mark = token.text.slice(-1);
  return token.text.slice(1, -1).replaceAll(mark + mark, mark);
}
