import { inside, readTableName, skipModifiers, type Statement, type TableName } from './statements';
import { isName, tokenize, type Syntax, type Token } from './tokens';

export type WriteEvent = 'insert' | 'update' | 'delete' | 'truncate';

export interface WriteInCode {
  event: WriteEvent;
  table: TableName;
  /** What follows the table's name, up to the end of that statement. */
  rest: Token[];
}

/** What a piece of SQL or of a stored program refers to, wherever in its control flow that stands. */
export interface CodeScan {
  writes: WriteInCode[];
  calls: TableName[];
  /** The tables and views that it reads. */
  relations: TableName[];
  /** It runs SQL that is put together at run time. */
  isDynamic: boolean;
}

const NOT_BEFORE_A_WRITE = /^(DO|KEY|ON|OR|BEFORE|AFTER|OF|GRANT|REVOKE)$/;
const BEFORE_RELATION = /^(FROM|JOIN|STRAIGHT_JOIN|TABLE|USING|VIEW|CONCURRENTLY|ONLY)$/;
const ENDS_FROM = /^(WHERE|GROUP|ORDER|HAVING|LIMIT|SELECT|SET|RETURNING|WINDOW)$/;

/** Keywords that may stand before a parenthesis, and the commonest built-in functions: none is worth looking up. */
const NO_ROUTINE = new Set(
  (
    'SELECT FROM JOIN ON WHERE AND OR NOT IN AS BY ANY ALL EXISTS VALUES VALUE DISTINCT HAVING OVER CAST COUNT MIN MAX SUM AVG ' +
    'LOWER UPPER COALESCE CONFLICT USING SET IF WHEN THEN ELSE UNION LIKE ROW ARRAY FILTER NOW ROW_COUNT FOUND_ROWS LAST_INSERT_ID'
  ).split(' '),
);

const EVENTS: Record<string, WriteEvent> = {
  INSERT: 'insert',
  REPLACE: 'insert',
  MERGE: 'insert',
  COPY: 'insert',
  UPDATE: 'update',
  DELETE: 'delete',
  TRUNCATE: 'truncate',
};

/** The write that starts at `at`, and the index after its table. `replace(…)`, `FOR UPDATE` and `NEW.copy` are none. */
function writeAt(tokens: Token[], at: number, syntax: Syntax): [WriteInCode, number] | undefined {
  const verb = tokens[at]?.keyword ?? '';
  const before = tokens[at - 1];
  const event = EVENTS[verb];
  // In a rule, `DO UPDATE` is followed by a table; in an upsert, by `SET`.
  const isRuleAction = before?.keyword === 'DO' && tokens[at + 1]?.keyword !== 'SET';
  const isLock =
    before?.keyword === 'FOR' &&
    verb === 'UPDATE' &&
    !tokens.slice(at + 2, at + 5).some(({ keyword }) => keyword === 'SET');
  if (
    !event ||
    isLock ||
    before?.text === '.' ||
    (NOT_BEFORE_A_WRITE.test(before?.keyword ?? '') && !isRuleAction)
  )
    return undefined;
  const start = skipModifiers(tokens, at + (syntax === 'sqlite' && tokens[at + 1]?.keyword === 'OR' ? 3 : 1));
  if (!isName(tokens[start]) || /^(SET|OR|ON|VALUES|SELECT|AS)$/.test(tokens[start]?.keyword ?? ''))
    return undefined;
  const [table, next] = readTableName(tokens, start, syntax);
  const end = tokens.findIndex(({ text }, index) => index >= next && text === ';');
  const rest = tokens.slice(next, end < 0 ? undefined : end);
  const isReal =
    verb === 'MERGE'
      ? start > at + 1
      : verb !== 'COPY' || rest.slice(0, 2).some(({ keyword }) => keyword === 'FROM');
  return isReal ? [{ event, table, rest }, next] : undefined;
}

/** Whether the name from `at` to `next` stands in `CREATE TABLE name AS`. */
const fillsNewTable = (tokens: Token[], at: number, next: number): boolean =>
  tokens[at - 1]?.keyword === 'TABLE' &&
  /^(CREATE|UNLOGGED|REPLACE)$/.test(tokens[at - 2]?.keyword ?? '') &&
  tokens.slice(next, next + 2).some(({ keyword }) => keyword === 'AS' || keyword === 'SELECT');

/** A row of plain values is most of a bulk insert, and holds nothing to find. */
const WORTH_ENTERING = /.\(|\b(FROM|JOIN|INTO|SET|TABLE)\b/is;

function scanInto(
  scan: CodeScan,
  source: Pick<Statement, 'sql' | 'syntax'>,
  tokens: Token[],
  startsInFrom: boolean,
): void {
  const { syntax } = source;
  let inFrom = startsInFrom;
  for (let at = 0; at < tokens.length; at++) {
    const token = tokens[at] as Token;
    const before = tokens[at - 1];
    const isRelation = before
      ? BEFORE_RELATION.test(before.keyword) || (inFrom && before.text === ',')
      : inFrom;
    if (token.kind === 'group' && (isRelation || WORTH_ENTERING.test(token.text)))
      scanInto(scan, source, inside(source, token), isRelation);
    if (token.text === ';' || ENDS_FROM.test(token.keyword)) inFrom = false;
    if (token.keyword === 'FROM' || token.keyword === 'USING') inFrom = true;
    if (!isName(token) || NO_ROUTINE.has(token.keyword)) continue;
    if (token.keyword === 'EXECUTE' && !/^(FUNCTION|PROCEDURE|ON)$/.test(tokens[at + 1]?.keyword ?? ''))
      scan.isDynamic = true;
    const [write, afterWrite] = writeAt(tokens, at, syntax) ?? [];
    const [name, next] = readTableName(tokens, at, syntax);
    const isCall =
      before?.keyword === 'CALL' ||
      (tokens[next]?.kind === 'group' && !/^(FUNCTION|PROCEDURE)$/.test(before?.keyword ?? ''));
    if (write) scan.writes.push(write);
    else if (fillsNewTable(tokens, at, next)) scan.writes.push({ event: 'insert', table: name, rest: [] });
    else if (isCall) scan.calls.push(name);
    else if (isRelation) scan.relations.push(name);
    at = (afterWrite ?? next) - 1;
  }
}

export function scanTokens(source: Pick<Statement, 'sql' | 'syntax'>, tokens: Token[]): CodeScan {
  const scan: CodeScan = { writes: [], calls: [], relations: [], isDynamic: false };
  scanInto(scan, source, tokens, false);
  return scan;
}

export const scanCode = (sql: string, syntax: Syntax): CodeScan =>
  scanTokens({ sql, syntax }, tokenize(sql, syntax));

/** Also where the name of the setting is not spelt out. */
export const maySwitchRole = (code: string): boolean =>
  /\bSET\s+(LOCAL\s+|SESSION\s+)*(ROLE\s+[^=\s]|AUTHORIZATION\b)|^SET\s+(\w+\s+)?ROLE\b|\bset_config\s*\(\s*('role'|[^'\s])/i.test(
    code,
  );
