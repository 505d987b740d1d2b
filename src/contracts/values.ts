import type { Column } from '../schema/table';
import type { Exact, Value } from '../schema/values';
import type { Syntax } from '../sql/tokens';
import type { SqlRunner } from './sql-runner';

/** How values are spelled. */
export interface ValueSyntax {
  quote(name: string): string;
  /** Where a setting decides what a backslash in a string means: asks which syntax the session reads. */
  syntaxInUse?(session: SqlRunner): Promise<Syntax>;
  /** A string literal. */
  text(text: string): string;
  /** SQL that reads a column, or an expression meant for it, as an {@link Exact}. */
  exact(column: Column, expression?: string): string;
  /** The literal that gives that value again. */
  literal(column: Column, exact: Exact): string;
  /** That value, as its column's type would have it written. */
  toValue(column: Column, exact: string): Value;
  /** That value for JavaScript: a number or boolean where that loses nothing, bytes, or else text. */
  decode(column: Column, exact: string): unknown;
  /** The literal for a value. Throws, with the reason, if the column cannot hold it. */
  encode(column: Column, value: Value): string;
  /** SQL for `'=' + exact`, or `''` for null, that compares byte by byte. */
  comparable(exact: string): string;
  /** True where these texts are one of the tuples. Only where `(a, b) IN (…)` is slow for many of them. */
  textsIn?(texts: readonly string[], tuples: readonly string[][]): string;
  /** What stands inside `(a, b) IN (…)`. */
  tupleSet(columns: readonly Pick<Column, 'type'>[], tuples: readonly string[][]): string;
}
