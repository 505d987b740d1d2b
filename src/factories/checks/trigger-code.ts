import type { TableConstraints } from '../../contracts/constraints';
import { type Column, findColumn } from '../../schema/table';
import { identifier, splitAt, type Syntax, type Token, tokenize } from '../../sql/tokens';

const BEFORE_ASSIGNMENT = /^(BEGIN|THEN|ELSE|LOOP|SET|,|)$/;

const wordOf = (token: Token | undefined): string => token?.keyword || (token?.text ?? '');

/** `NEW.email := lower(NEW.email)` changes a value, and fills in none. */
function onlyReworks(name: string, value: Token[]): boolean {
  const text = value
    .map((token) => token.text)
    .join('')
    .toLowerCase()
    .replace(/["`]/g, '');
  const mentions = text
    .split(`new.${name.toLowerCase()}`)
    .slice(1)
    .some((rest) => !/^\w/.test(rest));
  return mentions && !/coalesce|null|concat\(/.test(text);
}

/** The columns that a trigger may fill. A guess too many costs a second try; one too few would take its value away. */
export function columnsSetBy(
  trigger: TableConstraints['triggers'][number],
  columns: Column[],
  syntax: Syntax,
): Column[] {
  const named = (trigger.arguments ?? '')
    .split('\\000')
    .flatMap((name) => findColumn({ columns }, name) ?? []);
  if (trigger.body === undefined) return named.length > 0 ? named.slice(0, 1) : columns;
  return splitAt(tokenize(trigger.body, syntax), ';').flatMap((tokens) =>
    tokens.flatMap((token, at) => {
      const isField = tokens[at + 1]?.text === '.';
      const after = at + (isField ? 3 : 1);
      const isAssigned =
        BEFORE_ASSIGNMENT.test(wordOf(tokens[at - 1])) && /^[:=]$/.test(wordOf(tokens[after]));
      const isSelected =
        /^(INTO|STRICT|,)$/.test(wordOf(tokens[at - 1])) &&
        tokens.slice(0, at).some(({ keyword }) => keyword === 'INTO');
      if (token.keyword !== 'NEW' || !(isAssigned || isSelected)) return [];
      if (!isField) return columns;
      const name = identifier(tokens[at + 2], syntax);
      return isAssigned && onlyReworks(name, tokens.slice(after))
        ? []
        : (findColumn({ columns }, name) ?? []);
    }),
  );
}
