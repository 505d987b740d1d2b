import { getOrCreate } from '../support/collections';
import { scanTokens } from './scan-code';
import { findKeywords, hasKeywords, inside, type Statement, type TableName } from './statements';
import { identifier, isName, splitAt, type Token } from './tokens';
import { codeIn, flatTokens } from './walk-code';

export type Expression = Token[];

export interface InsertClauses {
  /** What happens to a row that collides with one that exists. */
  conflict: 'fail' | 'ignore' | 'update' | 'replace';
  /** Undefined when the statement names none. */
  columns: string[] | undefined;
  /** A group for each row; undefined when the rows come from a query. */
  rows: Token[] | undefined;
}

function conflictOf(statement: Statement): InsertClauses['conflict'] {
  const head = { tokens: statement.tokens.slice(0, statement.afterTable - 1) };
  if (hasKeywords(head, 'REPLACE')) return 'replace';
  if (hasKeywords(statement, 'DO UPDATE') || hasKeywords(statement, 'KEY UPDATE')) return 'update';
  return hasKeywords(head, 'IGNORE') || hasKeywords(statement, 'DO NOTHING') ? 'ignore' : 'fail';
}

const inserts = new WeakMap<Statement, InsertClauses>();

export function insertClauses(statement: Statement): InsertClauses {
  return getOrCreate(inserts, statement, () => {
    const { tokens, syntax } = statement;
    let index = statement.afterTable + (tokens[statement.afterTable]?.keyword === 'AS' ? 2 : 0);
    const list = tokens[index]?.kind === 'group' ? tokens[index++] : undefined;
    if (tokens[index]?.keyword === 'OVERRIDING') index += 3;
    const rows: Token[] | undefined = /^VALUES?$/.test(tokens[index++]?.keyword ?? '') ? [] : undefined;
    for (let token = tokens[index]; rows && token && token.kind !== 'word'; token = tokens[++index]) {
      if (token.kind === 'group') rows.push(token);
    }
    return {
      conflict: conflictOf(statement),
      columns: list && splitAt(inside(statement, list), ',').map((name) => identifier(name.at(-1), syntax)),
      rows: rows?.length === 0 ? undefined : rows,
    };
  });
}

const cells = new WeakMap<Token, Expression[]>();

/** The expressions in one row of a `VALUES` list. */
export function valuesOf(statement: Statement, row: Token): Expression[] {
  return getOrCreate(cells, row, () => splitAt(inside(statement, row), ','));
}

const AFTER_ASSIGNMENTS = new Set(['FROM', 'WHERE', 'ORDER', 'LIMIT', 'RETURNING']);

/** The columns that an update or upsert sets, in lower case. The expression is missing for `SET (a, b) = …`. */
export function assignments(statement: Statement): Map<string, Expression | undefined> {
  const { tokens, syntax } = statement;
  const duplicate = findKeywords(statement, 'DUPLICATE KEY UPDATE');
  const start = duplicate >= 0 ? duplicate + 3 : findKeywords(statement, 'SET') + 1;
  const assigned = new Map<string, Expression | undefined>();
  if (start === 0) return assigned;
  const end = tokens.findIndex(
    ({ keyword }, at) =>
      at > start && AFTER_ASSIGNMENTS.has(keyword) && tokens[at - 1]?.keyword !== 'DISTINCT',
  );
  for (const part of splitAt(tokens.slice(start, end < 0 ? undefined : end), ',')) {
    const equals = part.findIndex((token) => token.text === '=');
    const target = part[equals - 1];
    const names = target?.kind === 'group' ? splitAt(inside(statement, target), ',').flat() : [target];
    for (const name of names) {
      assigned.set(
        identifier(name, syntax).toLowerCase(),
        name === target ? part.slice(equals + 1) : undefined,
      );
    }
  }
  return assigned;
}

/** The alias of the statement's table, if it has one. */
export function aliasOf({ tokens, afterTable, kind }: Statement): Token | undefined {
  const next = tokens[afterTable];
  if (next?.keyword === 'AS') return tokens[afterTable + 1];
  if (kind === 'insert' || !next || /^(SET|WHERE|USING|ORDER|LIMIT|RETURNING|FROM)$/.test(next.keyword))
    return undefined;
  return isName(next) ? next : undefined;
}

/** The `WHERE`, `ORDER BY` and `LIMIT` of an update or delete. Undefined if it involves a second table. */
export function filterOf(statement: Statement): Token[] | undefined {
  const alias = aliasOf(statement);
  const rest = statement.tokens.slice(alias ? statement.tokens.indexOf(alias) + 1 : statement.afterTable);
  const isFilter = ({ keyword }: Token): boolean => /^(WHERE|ORDER|LIMIT|RETURNING)$/.test(keyword);
  const start = rest.some(isFilter) ? rest.findIndex(isFilter) : rest.length;
  const between = { tokens: rest.slice(0, start) };
  const alone =
    statement.kind === 'delete' ? start === 0 : rest[0]?.keyword === 'SET' && !hasKeywords(between, 'FROM');
  if (!alone || statement.hasWith) return undefined;
  const returning = findKeywords({ tokens: rest }, 'RETURNING');
  return rest.slice(start, returning < 0 ? undefined : returning);
}

const parameterLists = new WeakMap<Statement, Token[]>();

export const parametersOf = (statement: Statement): Token[] =>
  getOrCreate(parameterLists, statement, () =>
    flatTokens(codeIn(statement.sql, statement.syntax)).filter(({ kind }) => kind === 'parameter'),
  );

/** Copies parts of a statement into another query, together with the bind parameters that they use. */
export class Excerpts {
  readonly parameters: unknown[] = [];
  private readonly bound: unknown[];

  constructor(
    private readonly statement: Statement,
    bound: unknown,
  ) {
    this.bound = Array.isArray(bound) ? bound : [];
  }

  /** The value bound to a parameter token. */
  valueOf(token: Token): unknown {
    if (token.text !== '?') return this.bound[Number(token.text.slice(1)) - 1];
    return this.bound[parametersOf(this.statement).findIndex(({ start }) => start === token.start)];
  }

  /** Call in the order in which the excerpts will stand: `?` binds by position. */
  copy(tokens: readonly Token[]): string {
    let position = tokens[0]?.start ?? 0;
    const end = tokens.at(-1)?.end ?? 0;
    let text = '';
    for (const token of this.bound.length > 0 ? parametersOf(this.statement) : []) {
      if (token.start < position || token.end > end) continue;
      this.parameters.push(this.valueOf(token));
      text +=
        this.statement.sql.slice(position, token.start) +
        (token.text === '?' ? '?' : `$${this.parameters.length}`);
      position = token.end;
    }
    return text + this.statement.sql.slice(position, end);
  }
}

/** MySQL's `UPDATE a JOIN b` and `DELETE a FROM …` may write to any of their tables, which this lists. */
export function joinedTargets(statement: Statement): TableName[] {
  const { kind, syntax, tokens } = statement;
  if (
    !syntax.startsWith('mysql') ||
    (kind !== 'update' && kind !== 'delete') ||
    statement.hasWith ||
    filterOf(statement)
  )
    return [];
  const end = findKeywords(statement, kind === 'update' ? 'SET' : 'WHERE');
  const from: Token = { kind: 'word', text: 'FROM', keyword: 'FROM', start: 0, end: 0 };
  const list = tokens.slice(
    kind === 'update' ? 1 : findKeywords(statement, 'FROM') + 1,
    end < 0 ? undefined : end,
  );
  const { relations } = scanTokens(statement, [from, ...list]);
  if (kind === 'update') return relations;
  // A delete names its targets first. An alias could stand for any of the tables.
  const using = findKeywords(statement, 'USING');
  const named = splitAt(
    tokens[1]?.keyword === 'FROM' ? tokens.slice(2, using) : tokens.slice(1, findKeywords(statement, 'FROM')),
    ',',
  ).map((part) => identifier(part.at(-1), syntax));
  const targets = relations.filter(({ name }) => named.includes(name));
  return named.every((name) => targets.some((target) => target.name === name)) ? targets : relations;
}
