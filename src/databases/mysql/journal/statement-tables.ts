import { scanTokens } from '../../../sql/scan-code';
import { schemaChanges } from '../../../sql/schema-changes';
import {
  findKeywords,
  isWrite,
  readTableName,
  verbOf,
  type Statement,
  type TableName,
} from '../../../sql/statements';
import { identifier } from '../../../sql/tokens';

export const truncatedBy = ({ tokens, syntax }: Statement): TableName =>
  readTableName(tokens, tokens[1]?.keyword === 'TABLE' ? 2 : 1, syntax)[0];

/** The tables of `OPTIMIZE TABLE a, b` and its kin. */
const listedBy = ({ tokens, syntax }: Statement): TableName[] =>
  tokens.flatMap(({ keyword, text }, at) =>
    /^TABLES?$/.test(keyword) || text === ',' ? readTableName(tokens, at + 1, syntax)[0] : [],
  );

/** The tables that a statement may copy to a new file. */
export function rebuiltBy(statement: Statement): TableName[] {
  if (/^(OPTIMIZE|REPAIR)$/.test(verbOf(statement))) return listedBy(statement);
  const changes = schemaChanges(statement);
  const isOfIndex = statement.kind === 'ddl' && changes.length === 0 && findKeywords(statement, 'INDEX') >= 0;
  const on = isOfIndex ? findKeywords(statement, 'ON') : -1;
  return on >= 0
    ? [readTableName(statement.tokens, on + 1, statement.syntax)[0]]
    : changes.flatMap(({ action, table }) => (action === 'alter' || action === 'rename' ? table : []));
}

/** The tables that a statement writes to, or is about to. `USE` gives a database with no table. */
export function writtenBy(statement: Statement): TableName[] {
  const { tokens, syntax, table, kind } = statement;
  if (verbOf(statement) === 'USE' && tokens[1]) return [{ schema: identifier(tokens[1], syntax), name: '' }];
  if (verbOf(statement) === 'LOCK') return listedBy(statement);
  if (kind === 'truncate') return [truncatedBy(statement)];
  if (table && kind === 'insert') return [table];
  return isWrite(statement) || kind === 'other'
    ? scanTokens(statement, tokens).writes.map((write) => write.table)
    : [];
}

/** Leaves out what the server says of itself, which `sync` asks between its DDL. */
export const readBy = (statement: Statement): TableName[] =>
  verbOf(statement) === 'SHOW'
    ? []
    : scanTokens(statement, statement.tokens).relations.filter(
        ({ schema }) => schema?.toLowerCase() !== 'information_schema',
      );
