import { getOrCreate } from '../support/collections';
import { spanOf } from './create-table';
import { type CodeScan, scanCode, scanTokens, type WriteInCode } from './scan-code';
import { schemaChanges } from './schema-changes';
import {
  findKeywords,
  hasKeywords,
  isControl,
  parseStatements,
  readTableName,
  textOf,
  verbOf,
  type Statement,
} from './statements';
import { contentOf, isPostgres, type Token, tokenize } from './tokens';

/** Verbs that write no row themselves. They may still call a function. */
const WRITES_NOTHING = new Set(
  (
    'SET RESET DISCARD USE PRAGMA ATTACH DETACH EXPLAIN DESC TABLE PREPARE DEALLOCATE DECLARE FETCH MOVE CLOSE COPY LOAD LOCK UNLOCK ' +
    'LISTEN UNLISTEN NOTIFY GRANT REVOKE COMMENT SECURITY REASSIGN VACUUM ANALYZE ANALYSE REINDEX CLUSTER REFRESH CHECKPOINT ' +
    'FLUSH OPTIMIZE REPAIR CHECK CHECKSUM KILL HANDLER XA SIGNAL GET SELECT VALUES CREATE DROP'
  ).split(' '),
);

/** Verbs whose text shows what they do. */
const SPELT_OUT = /^(DO|BEGIN|IF|CASE|LOOP|WHILE|REPEAT|FOR)$/;

const NOTHING: CodeScan = { writes: [], calls: [], relations: [], isDynamic: false };
const UNKNOWN: CodeScan = { ...NOTHING, isDynamic: true };

const scanFrom = (statement: Statement, index: number): CodeScan =>
  scanTokens(statement, statement.tokens.slice(index));

/** The text of a string, unless it is put together from several parts. */
function stringAt({ tokens, syntax }: Statement, index: number): string | undefined {
  const [string, next] = tokens.slice(index);
  return string?.kind === 'string' && (!next || next.kind === 'word') ? contentOf(string, syntax) : undefined;
}

/** What follows the keyword, if anything does. */
function textAfter(statement: Statement, keyword: string): string | undefined {
  const at = findKeywords(statement, keyword);
  const rest = statement.tokens.slice(at + 1);
  return at >= 0 && rest.length > 0 ? spanOf(statement, rest) : undefined;
}

/** The statements inside `EXECUTE IMMEDIATE '…'` or `SET STATEMENT … FOR`. */
export function wrappedBy(statement: Statement): Statement[] | undefined {
  const words = statement.kind === 'other' && `${verbOf(statement)} ${statement.tokens[1]?.keyword}`;
  const sql =
    words === 'EXECUTE IMMEDIATE'
      ? stringAt(statement, 2)
      : words === 'SET STATEMENT'
        ? textAfter(statement, 'FOR')
        : undefined;
  return sql === undefined ? undefined : parseStatements(sql, statement.syntax);
}

/** All that these statements do, since as part of another nobody tracks them. */
function scanWhole(statements: Statement[]): CodeScan {
  const scans = statements.map(codeOf);
  const own = statements
    .flatMap((outer) => [outer, ...outer.nested])
    .flatMap((statement): WriteInCode[] => {
      const { kind, table } = statement;
      if (kind === 'truncate') return scanFrom(statement, 0).writes;
      return table
        ? [{ event: kind === 'update' || kind === 'delete' ? kind : 'insert', table, rest: [] }]
        : [];
    });
  return {
    writes: [...own, ...scans.flatMap(({ writes }) => writes)],
    calls: scans.flatMap(({ calls }) => calls),
    relations: scans.flatMap(({ relations }) => relations),
    isDynamic: scans.some(({ isDynamic }) => isDynamic),
  };
}

function scanDoBlock(statement: Statement): CodeScan {
  const { tokens } = statement;
  const language = findKeywords(statement, 'LANGUAGE');
  if (language >= 0 && !/plpgsql/i.test(tokens[language + 1]?.text ?? '')) return UNKNOWN;
  const body = stringAt(
    statement,
    tokens.findIndex(({ kind }) => kind === 'string'),
  );
  return body === undefined ? UNKNOWN : scanCode(body, statement.syntax);
}

/** `CREATE TABLE … AS` and `SELECT … INTO` fill the table that they make. */
function scanDdl(statement: Statement): CodeScan {
  const { tokens, syntax } = statement;
  if (syntax === 'sqlite' && /^CREATE\s+TEMP\w*\s+TRIGGER\b/i.test(textOf(statement)))
    return scanCode(statement.sql.replace(/^[^]*?\bBEGIN\b/i, ''), syntax);
  const [change] = schemaChanges(statement);
  // These call a function for each row that there is.
  const runsQuery =
    hasKeywords(statement, 'CREATE MATERIALIZED') ||
    (change?.action === 'alter' && hasKeywords(statement, 'ADD') && hasKeywords(statement, 'DEFAULT'));
  if (runsQuery && !hasKeywords(statement, 'NO DATA')) return { ...scanFrom(statement, 3), writes: [] };
  const isQuery = ({ keyword, text }: Token): boolean =>
    /^(AS|SELECT|VALUES)$/.test(keyword) || /^\([\s(]*(SELECT|WITH)\s/i.test(text);
  const into = tokens[0]?.keyword === 'SELECT' ? findKeywords(statement, 'INTO') + 1 : 0;
  if (
    into === 0 &&
    (change?.action !== 'create' ||
      hasKeywords(statement, 'PARTITION OF') ||
      !tokens.some(isQuery) ||
      hasKeywords(statement, 'NO DATA'))
  )
    return NOTHING;
  const scan = { ...scanFrom(statement, 0), writes: [] };
  const isTemporary =
    change?.action === 'create' ? change.temporary : /^TEMP/.test(tokens[into]?.keyword ?? '');
  const table =
    change?.table ?? readTableName(tokens, into + Number(tokens[into]?.keyword === 'TABLE'), syntax)[0];
  return isTemporary ? scan : { ...scan, writes: [{ event: 'insert', table, rest: [] }] };
}

function scanOther(statement: Statement): CodeScan {
  const { tokens, syntax } = statement;
  const verb = verbOf(statement);
  if (verb === 'DO' && isPostgres(syntax)) return scanDoBlock(statement);
  const wrapped = wrappedBy(statement);
  if (wrapped) return scanWhole(wrapped);
  // In MariaDB's Oracle mode, it starts a block.
  if (verb === 'DECLARE' && !isPostgres(syntax)) return UNKNOWN;
  if (verb === 'PREPARE') return tokens[1]?.keyword === 'TRANSACTION' ? UNKNOWN : NOTHING;
  if (verb === 'EXPLAIN' && !/\bANALY[SZ]E\b/i.test(textOf(statement))) return NOTHING;
  if (/^(GRANT|REVOKE|COMMENT|CREATE|DROP|PRAGMA|LOCK)$/.test(verb)) return NOTHING;
  const isReadable =
    WRITES_NOTHING.has(verb) ||
    SPELT_OUT.test(verb) ||
    tokens[0]?.kind === 'group' ||
    tokens[1]?.text === ':';
  return isReadable ? scanFrom(statement, 0) : UNKNOWN;
}

function scanStatement(statement: Statement): CodeScan {
  const { kind, sql, syntax, start, tokens, hasWith } = statement;
  if (kind === 'ddl') return scanDdl(statement);
  if (kind === 'truncate' || isControl(statement) || tokens[0]?.keyword === 'SHOW') return NOTHING;
  if (kind === 'other' && !hasWith) return scanOther(statement);
  if (kind === 'other' && tokens[0]?.keyword === 'WITH') return scanFrom(statement, 0);
  const scan = scanTokens(statement, hasWith ? tokenize(sql, syntax, start, tokens.at(-1)?.end) : tokens);
  // The statement's own writes are tracked as such.
  const own = [statement, ...statement.nested].map(({ table }) => table?.name);
  return { ...scan, isDynamic: false, writes: scan.writes.filter(({ table }) => !own.includes(table.name)) };
}

const scans = new WeakMap<Statement, CodeScan>();

/** What a statement runs besides the write that its verb names. Whatever is not known to be harmless comes out as dynamic. */
export const codeOf = (statement: Statement): CodeScan =>
  getOrCreate(scans, statement, () => scanStatement(statement));

/** For `PREPARE name AS …` and `PREPARE name FROM '…'`: what an `EXECUTE` of it will run. */
export function preparedBy(statement: Statement): CodeScan {
  const sql = statement.tokens[2]?.keyword === 'FROM' ? stringAt(statement, 3) : textAfter(statement, 'AS');
  return sql === undefined ? UNKNOWN : scanWhole(parseStatements(sql, statement.syntax));
}
