import { type Column, findColumn, type Table } from '../../schema/table';
import { type Expression, parseExpression } from '../../sql/expressions';
import type { Syntax } from '../../sql/tokens';
import { unique } from '../../support/collections';

/** An expression whose names have been found among a table's columns. */
export type Condition =
  | { kind: 'column'; column: Column }
  | Extract<Expression, { kind: 'constant' }>
  | { kind: 'call'; name: string; operands: Condition[] };

export const call = (name: string, ...operands: Condition[]): Condition => ({ kind: 'call', name, operands });

/** In a domain's check, `VALUE` is the column `own`. */
export function readCondition(sql: string, syntax: Syntax, table: Table, own?: Column): Condition {
  const resolve = (expression: Expression): Condition => {
    if (expression.kind === 'constant') return expression;
    if (expression.kind === 'call') return { ...expression, operands: expression.operands.map(resolve) };
    const { name, isDoubleQuoted } = expression;
    const column = own ? (name === 'value' ? own : undefined) : findColumn(table, name);
    if (column) return { kind: 'column', column };
    // SQLite and MySQL take such a name for text.
    return isDoubleQuoted ? { kind: 'constant', value: name } : call('');
  };
  return resolve(parseExpression(sql, syntax));
}

export function columnsIn(condition: Condition): Column[] {
  if (condition.kind === 'call') return unique(condition.operands.flatMap(columnsIn));
  return condition.kind === 'column' ? [condition.column] : [];
}
