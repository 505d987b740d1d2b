import { verbOf, type Statement } from '../../../sql/statements';
import { codeIn, passagesOf } from '../../../sql/walk-code';
import { quote } from '../values';

/** `ROW_COUNT()` would count our last side query, and no statement can set it. */
export function withRowCount(statement: Statement, count: number): string {
  if (!/ROW_COUNT/i.test(statement.sql) || statement.kind === 'ddl') return statement.sql;
  const calls = [...passagesOf(codeIn(statement.sql, statement.syntax))].flatMap(({ tokens }, passage) =>
    tokens.flatMap((token, at) => {
      const [before, group, after] = [tokens[at - 1], tokens[at + 1], tokens[at + 2]];
      if (token.keyword !== 'ROW_COUNT' || group?.kind !== 'group') return [];
      const isColumn =
        passage === 0 &&
        verbOf(statement) === 'SELECT' &&
        /^(SELECT|,)$/i.test(before?.text ?? '') &&
        /^(,|FROM)$/i.test(after?.text ?? ',');
      return [{ start: token.start, end: group.end, isColumn }];
    }),
  );
  // A column without an alias is named after its expression.
  return calls
    .sort((a, b) => b.start - a.start)
    .reduce(
      (sql, { start, end, isColumn }) =>
        `${sql.slice(0, start)}CAST(${count} AS SIGNED)${isColumn ? ` AS ${quote(sql.slice(start, end))}` : ''}${sql.slice(end)}`,
      statement.sql,
    );
}
