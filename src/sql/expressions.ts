import { inside } from './statements';
import { contentOf, identifier, isName, splitAt, type Syntax, type Token } from './tokens';
import { codeIn, type Passage } from './walk-code';

/** An operator is a call too, named by its sign or in lower case: `<=`, `and`, `in`, `is null`. */
export type Expression =
  | { kind: 'name'; name: string; isDoubleQuoted: boolean }
  | { kind: 'constant'; value: string | number | null }
  | { kind: 'call'; name: string; operands: Expression[] };

const constant = (value: string | number | null): Expression => ({ kind: 'constant', value });
const call = (name: string, ...operands: Expression[]): Expression => ({
  kind: 'call',
  name,
  operands,
});

const CONSTANTS: Record<string, number | null> = { NULL: null, TRUE: 1, FALSE: 0 };
const CLOCKS = /^(CURRENT_(DATE|TIMESTAMP)|LOCALTIMESTAMP)$/;
const MATCHERS = /^(I?LIKE|GLOB|REGEXP|RLIKE)$/;
const TYPE_WORDS = /^(VARYING|PRECISION|WITH|WITHOUT|TIME|ZONE)$/;
const OPERATOR_SIGNS = /^[<>=!~*|&@?#^]$/;
const SPELLINGS: Record<string, string> = {
  '==': '=',
  '!=': '<>',
  '~': 'regexp',
  '~*': 'iregexp',
  '~~': 'like',
  '~~*': 'ilike',
  rlike: 'regexp',
};

const operate = (sign: string, left: Expression, right: Expression): Expression =>
  /^!~/.test(sign)
    ? call('not', operate(sign.slice(1), left, right))
    : call(SPELLINGS[sign] ?? sign, left, right);

class Unreadable extends Error {}

/** Reads what the three databases print for a check, a default or an index. Casts are left out. */
class Parser {
  private at = 0;

  constructor(private readonly passage: Passage) {}

  private get next(): Token | undefined {
    return this.passage.tokens[this.at];
  }

  private take(...words: string[]): boolean {
    const matches = words.every((word, offset) => {
      const token = this.passage.tokens[this.at + offset];
      return (token?.kind === 'symbol' ? token.text : token?.keyword) === word;
    });
    if (matches) this.at += words.length;
    return matches;
  }

  /** What cannot be read becomes a call of nothing known, with the names in it. */
  whole(): Expression {
    try {
      const expression = this.either();
      // The rest of `CAST(x AS type)`.
      if (!this.next || this.take('AS')) return expression;
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
    }
    const { tokens } = this.passage;
    return call(
      '',
      ...tokens.flatMap((token) => (token.kind === 'group' ? this.list(token) : (this.nameOf(token) ?? []))),
    );
  }

  private items(tokens: Token[]): Expression[] {
    return splitAt(tokens, ',').map((item) => new Parser({ ...this.passage, tokens: item }).whole());
  }

  private list(group = this.passage.tokens[this.at++]): Expression[] {
    if (group?.kind !== 'group') throw new Unreadable();
    return this.items(inside(this.passage, group));
  }

  private either(): Expression {
    const operands = [this.both()];
    while (this.take('OR')) operands.push(this.both());
    return operands.length > 1 ? call('or', ...operands) : (operands[0] as Expression);
  }

  private both(): Expression {
    const operands = [this.negation()];
    while (this.take('AND')) operands.push(this.negation());
    return operands.length > 1 ? call('and', ...operands) : (operands[0] as Expression);
  }

  private negation(): Expression {
    if (this.take('NOT')) return call('not', this.negation());
    let left = this.sum();
    for (let longer; (longer = this.comparison(left));) left = longer;
    return left;
  }

  private comparison(left: Expression): Expression | undefined {
    if (this.take('NOT')) {
      const positive = this.take('NULL') ? call('is null', left) : this.comparison(left);
      if (!positive) throw new Unreadable();
      return call('not', positive);
    }
    if (this.take('IS', 'NOT')) return call('not', this.identity(left));
    if (this.take('IS')) return this.identity(left);
    if (this.take('IN')) return call('in', left, ...this.list());
    if (this.take('XOR')) return call('<>', left, this.negation());
    if (this.take('BETWEEN')) {
      const lowest = this.sum();
      this.take('AND');
      return call('and', call('>=', left, lowest), call('<=', left, this.sum()));
    }
    const word = this.next?.keyword ?? '';
    const sign = MATCHERS.test(word) && this.take(word) ? word.toLowerCase() : this.sign();
    if (!sign) return undefined;
    const joiner = this.take('ANY') ? 'or' : this.take('ALL') ? 'and' : undefined;
    if (!joiner) return operate(sign, left, this.sum());
    const [array = call('')] = this.list();
    if (array.kind !== 'call' || array.name !== 'array') return call('', left, array);
    return call(joiner, ...array.operands.map((item) => operate(sign, left, item)));
  }

  private identity(left: Expression): Expression {
    if (this.take('NULL')) return call('is null', left);
    return this.take('DISTINCT', 'FROM')
      ? call('not', call('<=>', left, this.sum()))
      : call('<=>', left, this.sum());
  }

  private sign(): string {
    let sign = '';
    for (let token; (token = this.next) && OPERATOR_SIGNS.test(token.text); this.at++) sign += token.text;
    return sign;
  }

  private sum(): Expression {
    let left = this.product();
    for (let sign; (sign = ['+', '-'].find((one) => this.take(one)));)
      left = call(sign, left, this.product());
    return left;
  }

  private product(): Expression {
    let left = this.operand();
    for (let sign; (sign = ['*', '/', '%', 'MOD'].find((one) => this.take(one)));)
      left = call(sign.replace('MOD', '%'), left, this.operand());
    return left;
  }

  private operand(): Expression {
    if (this.take('-')) return call('-', constant(0), this.operand());
    if (this.take('!')) return call('not', this.operand());
    const operand = this.primary();
    while (this.take(':', ':') || this.take('COLLATE')) {
      for (this.at++; this.take('.');) this.at++;
      while (this.next?.kind === 'group' || TYPE_WORDS.test(this.next?.keyword ?? '')) this.at++;
      this.take('[', ']');
    }
    return operand;
  }

  private nameOf(token: Token): Expression | undefined {
    const isDoubleQuoted = token.text.startsWith('"');
    return isName(token) || isDoubleQuoted
      ? { kind: 'name', name: identifier(token, this.passage.syntax), isDoubleQuoted }
      : undefined;
  }

  private primary(): Expression {
    if (this.take('CASE')) return this.cases();
    if (this.take('ARRAY', '[')) return this.array();
    if (this.take('.')) return constant(Number(`0.${this.passage.tokens[this.at++]?.text}`));
    const token = this.passage.tokens[this.at++];
    if (!token) throw new Unreadable();
    const { kind, keyword, text } = token;
    if (kind === 'number') return constant(Number(text));
    if (kind === 'group') {
      const items = this.list(token);
      return items.length === 1 ? (items[0] as Expression) : call('', ...items);
    }
    if (kind === 'string' && !text.startsWith('"')) return constant(contentOf(token, this.passage.syntax));
    // A character set or a type before a string.
    if (kind === 'word' && this.next?.kind === 'string') return this.primary();
    if (keyword in CONSTANTS) return constant(CONSTANTS[keyword] ?? null);
    if (this.take('.')) return this.primary();
    if (this.next?.kind === 'group')
      return call(identifier(token, this.passage.syntax).toLowerCase(), ...this.list());
    if (CLOCKS.test(keyword)) return call('now');
    // Of `TRIM(BOTH FROM x)`.
    if (keyword === 'BOTH' && this.take('FROM')) return this.operand();
    const name = this.nameOf(token);
    if (!name) throw new Unreadable();
    return name;
  }

  private array(): Expression {
    const { tokens } = this.passage;
    const start = this.at;
    for (let depth = 1; depth > 0 && this.next; this.at++)
      depth += Number(this.next.text === '[') - Number(this.next.text === ']');
    return call('array', ...this.items(tokens.slice(start, this.at - 1)));
  }

  /** As nested calls of `if`. */
  private cases(subject = this.next?.keyword === 'WHEN' ? null : this.either()): Expression {
    if (this.take('END')) return constant(null);
    if (this.take('ELSE')) {
      const otherwise = this.either();
      this.take('END');
      return otherwise;
    }
    if (!this.take('WHEN')) throw new Unreadable();
    const condition = subject ? call('=', subject, this.either()) : this.either();
    this.take('THEN');
    return call('if', condition, this.either(), this.cases(subject));
  }
}

export const parseExpression = (sql: string, syntax: Syntax): Expression =>
  new Parser(codeIn(sql, syntax)).whole();
