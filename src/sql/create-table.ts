import { inside } from './statements';
import { identifier, splitAt, type Syntax, type Token } from './tokens';
import { codeIn, type Passage } from './walk-code';

/** The text that these tokens were read from. */
export const spanOf = ({ sql }: Pick<Passage, 'sql'>, tokens: Token[]): string =>
  sql.slice(tokens[0]?.start, tokens.at(-1)?.end);

/** The entries of the first list in parentheses: a table's columns and constraints, or an index's terms. */
export function entriesOf(passage: Passage): Passage[] {
  const group = passage.tokens.find(({ kind }) => kind === 'group');
  return group ? splitAt(inside(passage, group), ',').map((tokens) => ({ ...passage, tokens })) : [];
}

/** The columns and expressions of a `CREATE INDEX` statement, without their sort order. */
export const indexTermsOf = (index: Passage): string[] =>
  entriesOf(index).map(({ tokens }) =>
    spanOf(
      index,
      tokens.filter(({ keyword }) => !/^(ASC|DESC)$/.test(keyword)),
    ),
  );

/** The checks of a `CREATE TABLE` statement, whether they stand with a column or by themselves. */
export function checksIn(sql: string, syntax: Syntax): { name: string | undefined; sql: string }[] {
  return entriesOf(codeIn(sql, syntax)).flatMap(({ tokens }) =>
    tokens.flatMap(({ keyword }, at) => {
      const group = tokens[at + 1];
      if (keyword !== 'CHECK' || group?.kind !== 'group') return [];
      const name = tokens[at - 2]?.keyword === 'CONSTRAINT' ? identifier(tokens[at - 1], syntax) : undefined;
      return { name, sql: group.text.slice(1, -1).trim() };
    }),
  );
}

/** For JavaScript and PostgreSQL alike. */
export const MAKING_A_TABLE = String.raw`CREATE\s+(UNLOGGED\s+)?TABLE`;

/** Stored code often builds its DDL as text, so strings count too. */
export const makesTable = (code: string): boolean => new RegExp(`\\b${MAKING_A_TABLE}\\b`, 'i').test(code);
