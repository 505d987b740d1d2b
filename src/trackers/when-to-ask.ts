// Trackers ask the database for its routines before they send the app's text. Where the app would notice the
// question, they put it off until the clean: right after the text it would be just as much in the way.
import { codeOf } from '../sql/statement-code';
import {
  isControl,
  isFindOrCreate,
  isTransactionSetting,
  type Statement,
  type TableName,
  textOf,
} from '../sql/statements';
import { identifier } from '../sql/tokens';
import { codeIn, flatTokens } from '../sql/walk-code';

const DEFINES_ROUTINE =
  /^USE\b|^(CREATE|ALTER|DROP)\b[^('$]*\b(FUNCTION|PROCEDURE|ROUTINE|VIEW|EXTENSION|EVENT\s+TRIGGER)\b/i;

export const definesRoutine = (statement: Statement): boolean =>
  !isFindOrCreate(statement) && DEFINES_ROUTINE.test(textOf(statement));

/** Such a text may call what it defines, which can be looked up only once it has run. */
export const definesAndRuns = (statements: Statement[]): boolean =>
  statements.length > 1 && statements.some(definesRoutine);

/** The calls in `others` of the routine that `ddl` makes or drops. */
export function callsOfDefined(ddl: Statement, others: Statement[]): TableName[] {
  if (!definesRoutine(ddl)) return [];
  const names = ddl.tokens.map((token) => identifier(token, ddl.syntax).toLowerCase());
  return others.flatMap((one) => codeOf(one).calls).filter(({ name }) => names.includes(name.toLowerCase()));
}

/** These would count the rows of a query that we sent first. */
const readsLastResult = ({ sql, syntax }: Statement): boolean =>
  syntax.startsWith('mysql') &&
  /FOUND_ROWS|ROW_COUNT/i.test(sql) &&
  flatTokens(codeIn(sql, syntax)).some(({ keyword }) => keyword === 'FOUND_ROWS' || keyword === 'ROW_COUNT');

/** A transaction takes no question before its `SET TRANSACTION`, nor before its `ROLLBACK` if it has failed. */
export function mayAskBefore(statements: Statement[]): boolean {
  const [first] = statements;
  if (!first) return true;
  const isInTheWay = first.kind !== 'begin' && (isControl(first) || statements.some(isTransactionSetting));
  return !isInTheWay && !readsLastResult(first);
}
