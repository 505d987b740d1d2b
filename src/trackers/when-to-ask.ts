// Trackers ask the database for its routines before they send the app's text. These are the exceptions.
import { isControl, isFindOrCreate, type Statement, textOf } from '../sql/statements';
import { codeIn, flatTokens } from '../sql/walk-code';

const DEFINES_ROUTINE =
  /^USE\b|^(CREATE|ALTER|DROP)\b[^('$]*\b(FUNCTION|PROCEDURE|ROUTINE|VIEW|EXTENSION|EVENT\s+TRIGGER)\b/i;

export const definesRoutine = (statement: Statement): boolean =>
  !isFindOrCreate(statement) && DEFINES_ROUTINE.test(textOf(statement));

/** These would count the rows of a query that we sent first. */
const readsLastResult = ({ sql, syntax }: Statement): boolean =>
  syntax.startsWith('mysql') &&
  /FOUND_ROWS|ROW_COUNT/i.test(sql) &&
  flatTokens(codeIn(sql, syntax)).some(({ keyword }) => keyword === 'FOUND_ROWS' || keyword === 'ROW_COUNT');

/** A transaction that has failed takes no question before its `ROLLBACK`. */
export const mayAskBefore = ([first]: Statement[]): boolean =>
  !first || ((!isControl(first) || first.kind === 'begin') && !readsLastResult(first));

/** A text may also call what it defines, which can be looked up only once it has run. */
export const mustAskAfterwards = (statements: Statement[]): boolean =>
  !mayAskBefore(statements) || (statements.length > 1 && statements.some(definesRoutine));
