import { getOrCreate } from '../support/collections';
import { splitStatements } from './split-statements';
import { identifier, isPostgres, splitAt, type Syntax, type Token, tokenize } from './tokens';

export interface TableName {
  schema?: string | undefined;
  name: string;
}

type StatementKind =
  | 'read'
  | 'insert'
  | 'update'
  | 'delete'
  | 'truncate'
  /** Writes rows by a route that cannot be followed: `MERGE`, `COPY`, `LOAD DATA`. */
  | 'import'
  | 'ddl'
  | 'begin'
  | 'commit'
  | 'rollback'
  | 'savepoint'
  | 'release'
  | 'rollbackTo'
  | 'other';

/** As much of a statement as trackers need: what it does, and to which table. */
export interface Statement {
  kind: StatementKind;
  /** The whole text that was sent; tokens hold offsets into it. */
  sql: string;
  start: number;
  syntax: Syntax;
  /** From the verb on: a leading `WITH` clause is left out. */
  tokens: Token[];
  hasWith: boolean;
  table?: TableName;
  /** The index of the first token after the table's name. */
  afterTable: number;
  savepoint?: string;
  /** Writes inside a `WITH` clause, a `DO` block or Sequelize's `findOrCreate` function. */
  nested: Statement[];
}

const VERBS: Record<string, StatementKind> = {
  INSERT: 'insert',
  REPLACE: 'insert',
  UPDATE: 'update',
  DELETE: 'delete',
  TRUNCATE: 'truncate',
  MERGE: 'import',
  COPY: 'import',
  LOAD: 'import',
  CREATE: 'ddl',
  ALTER: 'ddl',
  DROP: 'ddl',
  RENAME: 'ddl',
  BEGIN: 'begin',
  START: 'begin',
  COMMIT: 'commit',
  END: 'commit',
  ROLLBACK: 'rollback',
  ABORT: 'rollback',
  SAVEPOINT: 'savepoint',
  RELEASE: 'release',
  SELECT: 'read',
  VALUES: 'read',
  SHOW: 'read',
  DESCRIBE: 'read',
};
const WRITES = new Set<StatementKind>(['insert', 'update', 'delete', 'import']);
const CONTROLS = new Set<StatementKind>([
  'begin',
  'commit',
  'rollback',
  'savepoint',
  'release',
  'rollbackTo',
]);
const MODIFIERS = new Set('INTO FROM ONLY IGNORE LOW_PRIORITY HIGH_PRIORITY DELAYED QUICK TABLE'.split(' '));

// A SELECT is only known to be a plain read if all that looks like a call is one of these.
const CALL = /([\w"`]+)\s*\(/g;
const HARMLESS_CALL =
  /^(SELECT|FROM|JOIN|ON|WHERE|AND|OR|NOT|IN|AS|BY|ANY|ALL|EXISTS|VALUES|DISTINCT|HAVING|OVER|CAST|COUNT|MIN|MAX|SUM|AVG|LOWER|UPPER|COALESCE)$/i;

export const isWrite = (statement: Statement): boolean => WRITES.has(statement.kind);
/** Whether the statement is known to change rows or tables. One that calls a function may do so unseen. */
export const changesData = (statement: Statement): boolean =>
  isWrite(statement) ||
  statement.kind === 'ddl' ||
  statement.kind === 'truncate' ||
  statement.nested.length > 0;
export const isControl = (statement: Statement): boolean => CONTROLS.has(statement.kind);

const FIND_OR_CREATE = 'CREATE OR REPLACE FUNCTION pg_temp.testfunc(';

/** Whether it is part of the text that makes, calls and drops a function for Sequelize's `findOrCreate`. */
export const isFindOrCreate = ({ sql }: Statement): boolean => sql.includes(FIND_OR_CREATE);

/** The statement's first keyword after any `WITH` clause, in capitals. */
export const verbOf = ({ tokens }: Statement): string => tokens[0]?.keyword ?? '';

export const isSetting = (statement: Statement): boolean => /^(SET|RESET)$/.test(verbOf(statement));

/** The statement's own part of the text. */
export const textOf = ({ sql, start, tokens }: Statement): string => sql.slice(start, tokens.at(-1)?.end);

/** The index of the first run of these keywords at or after `from`, or -1. */
export function findKeywords({ tokens }: Pick<Statement, 'tokens'>, keywords: string, from = 0): number {
  const words = keywords.split(' ');
  for (let index = from; index < tokens.length; index++) {
    if (tokens[index]?.keyword !== words[0]) continue;
    if (words.every((word, offset) => tokens[index + offset]?.keyword === word)) return index;
  }
  return -1;
}

export const hasKeywords = (statement: Pick<Statement, 'tokens'>, keywords: string): boolean =>
  findKeywords(statement, keywords) >= 0;

/** The tokens inside a pair of parentheses. */
export function inside({ sql, syntax }: Pick<Statement, 'sql' | 'syntax'>, group: Token): Token[] {
  return tokenize(sql, syntax, group.start + 1, group.end - 1);
}

/** The dotted name that starts at `index`, and the index after it. */
export function readTableName(tokens: readonly Token[], index: number, syntax: Syntax): [TableName, number] {
  const parts = [identifier(tokens[index++], syntax)];
  for (; tokens[index]?.text === '.'; index += 2) parts.push(identifier(tokens[index + 1], syntax));
  return [{ name: parts.pop() ?? '', schema: parts.pop() }, index];
}

/** The index after words such as `INTO` and `IGNORE`, which stand between a write's verb and its table. */
export function skipModifiers(tokens: readonly Token[], index: number): number {
  while (MODIFIERS.has(tokens[index]?.keyword ?? '')) index++;
  return index;
}

function findTable(statement: Statement): void {
  const { tokens } = statement;
  let index = tokens[0]?.keyword === 'LOAD' ? findKeywords(statement, 'INTO TABLE') : 1;
  if (tokens[index]?.keyword === 'OR') index += 2;
  [statement.table, statement.afterTable] = readTableName(
    tokens,
    skipModifiers(tokens, index),
    statement.syntax,
  );
}

/** The writes in the body of a `DO` block or function, wherever in its control flow they stand. */
function writesInBody(statement: Statement): Statement[] {
  const { sql, syntax } = statement;
  const body = statement.tokens.find((token) => token.kind === 'string');
  if (!body) return [];
  const mark = body.text.startsWith('$') ? body.text.indexOf('$', 1) + 1 : 1;
  return splitAt(tokenize(sql, syntax, body.start + mark, body.end - mark), ';').flatMap((tokens) => {
    // Elsewhere the word is part of `ON DELETE`, `FOR UPDATE` or their like.
    const startsStatement = (at: number): boolean =>
      at === 0 || /^(BEGIN|THEN|ELSE|LOOP)$/.test(tokens[at - 1]?.keyword ?? '');
    const verb = tokens.findIndex(
      (token, at) => WRITES.has(VERBS[token.keyword] ?? 'other') && startsStatement(at),
    );
    const write = verb < 0 ? undefined : classify(sql, syntax, tokens.slice(verb));
    return write?.table?.name ? [write] : [];
  });
}

function refineKind(statement: Statement, text: string): StatementKind {
  const { kind, tokens, syntax } = statement;
  const verb = tokens[0]?.keyword;
  if (tokens[1]?.keyword === 'PREPARED' || (verb === 'START' && tokens[1]?.keyword !== 'TRANSACTION'))
    return 'other';
  if (kind === 'rollback' && hasKeywords(statement, 'TO')) return 'rollbackTo';
  // MariaDB's compound statement.
  if (verb === 'BEGIN' && syntax.startsWith('mysql') && (tokens[1]?.keyword ?? 'WORK') !== 'WORK')
    return 'other';
  if (kind === 'ddl' && tokens[1]?.keyword === 'PREPARE') return 'other';
  if (verb === 'COPY' && !hasKeywords(statement, 'FROM')) return 'other';
  if (verb === 'LOAD' && !hasKeywords(statement, 'INTO TABLE')) return 'other';
  if (verb === 'PRAGMA') return text.includes('=') ? 'other' : 'read';
  if (kind === 'ddl' && /^\w+ (OR REPLACE )?FUNCTION (IF EXISTS )?pg_temp\./.test(text)) return 'other';
  if (kind !== 'read' || verb === 'SHOW' || syntax === 'sqlite') return kind;
  if (hasKeywords(statement, 'INTO')) return isPostgres(syntax) ? 'ddl' : 'other';
  for (const [, name] of text.matchAll(CALL)) if (!HARMLESS_CALL.test(name ?? '')) return 'other';
  return statement.nested.length > 0 ? 'other' : 'read';
}

function classify(sql: string, syntax: Syntax, all: Token[]): Statement {
  const hasWith = all[0]?.keyword === 'WITH';
  const verb = hasWith
    ? all.findIndex(({ keyword }, at) => keyword in VERBS && all[at - 1]?.kind === 'group')
    : 0;
  const tokens = verb > 0 ? all.slice(verb) : all;
  const kind = VERBS[tokens[0]?.keyword ?? ''] ?? 'other';
  const statement: Statement = {
    kind,
    sql,
    start: all[0]?.start ?? 0,
    syntax,
    tokens,
    hasWith,
    afterTable: 0,
    nested: [],
  };
  if (verb > 0) {
    statement.nested = all
      .filter(
        (token, at) =>
          at < verb && token.kind === 'group' && /^(AS|MATERIALIZED)$/.test(all[at - 1]?.keyword ?? ''),
      )
      .map((group) => classify(sql, syntax, inside(statement, group)))
      .filter(isWrite);
  }
  const text = textOf(statement);
  statement.kind = refineKind(statement, text);
  if (isWrite(statement)) findTable(statement);
  if (isControl(statement)) statement.savepoint = identifier(tokens.at(-1), syntax).toLowerCase();
  if (tokens[0]?.keyword === 'DO' || text.startsWith(FIND_OR_CREATE)) {
    statement.nested = writesInBody(statement);
  }
  return statement;
}

const caches = new Map<Syntax, Map<string, Statement[]>>();
const CACHED_LENGTH = 4000;
const CACHED_TEXTS = 500;

/** The statements that the database will run for this text. */
export function parseStatements(sql: string, syntax: Syntax): Statement[] {
  const cache =
    sql.length <= CACHED_LENGTH
      ? getOrCreate(caches, syntax, () => new Map<string, Statement[]>())
      : undefined;
  let statements = cache?.get(sql);
  if (statements) return statements;
  statements = splitStatements(sql, syntax).map((tokens) => classify(sql, syntax, tokens));
  if (cache && cache.size >= CACHED_TEXTS) cache.clear();
  cache?.set(sql, statements);
  return statements;
}

export const labelOf = ({ schema, name }: TableName): string =>
  schema === undefined ? name : `${schema}.${name}`;

/** Sets an isolation level or access mode. */
export const isTransactionSetting = (statement: Statement): boolean =>
  verbOf(statement) === 'SET' && hasKeywords(statement, 'SET TRANSACTION');
