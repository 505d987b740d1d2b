import { inside, type Statement } from './statements';
import { contentOf, splitAt, type Syntax, type Token, tokenize } from './tokens';

/** A run of tokens at one depth of parentheses, with the text that they point into. */
export interface Passage extends Pick<Statement, 'sql' | 'syntax'> {
  tokens: Token[];
}

/** These tokens, and those inside each of their parentheses. With `inStrings`, strings count as code too. */
export function* passagesOf(passage: Passage, inStrings = false): Generator<Passage> {
  const { sql, syntax, tokens } = passage;
  yield passage;
  for (const token of tokens) {
    if (token.kind === 'group') yield* passagesOf({ sql, syntax, tokens: inside(passage, token) }, inStrings);
    else if (inStrings && token.kind === 'string')
      yield* passagesOf(codeIn(contentOf(token, syntax), syntax), true);
  }
}

/** In the order of the text, with what stands inside parentheses in their place. */
export const flatTokens = (passage: Passage): Token[] =>
  passage.tokens.flatMap((token) =>
    token.kind === 'group' ? flatTokens({ ...passage, tokens: inside(passage, token) }) : token,
  );

/** For a statement, this has the `WITH` clause too, which its own tokens leave out. */
export const codeIn = (sql: string, syntax: Syntax): Passage => ({
  sql,
  syntax,
  tokens: tokenize(sql, syntax),
});

const BEFORE_STATEMENT = /^(BEGIN|ATOMIC|THEN|ELSE|LOOP|DO|REPEAT)$/;

/** The statements that start with this verb, wherever in a program's control flow they stand. */
export function statementsStarting(verb: string, { tokens }: Passage): Token[][] {
  return splitAt(tokens, ';').flatMap((part) => {
    const start = part.findIndex(
      ({ keyword }, at) =>
        keyword === verb && (at === 0 || BEFORE_STATEMENT.test(part[at - 1]?.keyword ?? '')),
    );
    return start < 0 ? [] : [part.slice(start)];
  });
}

/** The arguments of each call of a function whose name, in capitals, matches. */
export function callsOf(name: RegExp, passage: Passage): Token[][][] {
  return passage.tokens.flatMap((token, at) => {
    const group = passage.tokens[at + 1];
    return group?.kind === 'group' && name.test(token.keyword) ? [splitAt(inside(passage, group), ',')] : [];
  });
}
