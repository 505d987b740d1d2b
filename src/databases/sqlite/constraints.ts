import type { ConstraintReader, UniqueIndex } from '../../contracts/constraints';
import { checksIn, indexTermsOf, spanOf } from '../../sql/create-table';
import { findKeywords } from '../../sql/statements';
import { codeIn } from '../../sql/walk-code';
import { text } from './values';

function describeIndex(name: string, sql: string): UniqueIndex {
  const index = codeIn(sql, 'sqlite');
  const where = findKeywords(index, 'WHERE');
  return {
    name,
    terms: indexTermsOf(index),
    where: where < 0 ? undefined : spanOf(index, index.tokens.slice(where + 1)),
  };
}

export const sqliteConstraints: ConstraintReader = async (session, table) => {
  const rows = await session.rows<Record<'type' | 'name' | 'sql', string>>(
    `SELECT type, name, sql FROM sqlite_master
    WHERE tbl_name = ${text(table.name)} COLLATE NOCASE AND (type = 'table' OR sql LIKE 'CREATE UNIQUE%')`,
  );
  const plain = [table.key, ...table.uniques].filter(({ length }) => length > 0);
  return {
    checks: rows.flatMap(({ type, sql }) => (type === 'table' ? checksIn(sql, 'sqlite') : [])),
    uniques: [
      ...plain.map((columns) => ({ name: undefined, terms: columns.map(({ sql }) => sql) })),
      ...rows.flatMap(({ type, name, sql }) => (type === 'index' ? describeIndex(name, sql) : [])),
    ],
    types: [],
    // Its triggers cannot change a row before it is checked.
    triggers: [],
  };
};
