import { errorField, failedBecause, warn } from '../../../errors';
import { OWN_PREFIX } from '../../../schema/table';
import { changesData, textOf, verbOf, type Statement } from '../../../sql/statements';
import { sqlStateOf } from '../errors';

/** Our trigger refuses a `TRUNCATE` that it could not undo, and signs the error. */
export function explainRefusal(error: unknown): never {
  if (sqlStateOf(error) !== '42501' || errorField(error, 'schema') !== OWN_PREFIX) throw error;
  throw failedBecause(
    error,
    'MISSING_PRIVILEGE',
    'Nothing was changed. Connect as a role that row security does not apply to.',
  );
}

/** Our triggers are turned on again after each text, which is too late for the writes within it. */
export function reportDisabledTriggers(statements: Statement[]): void {
  const first = statements.findIndex((statement) =>
    /\bDISABLE\s+TRIGGER\s+(ALL|USER)\b/i.test(textOf(statement)),
  );
  const mayWrite = (statement: Statement): boolean =>
    verbOf(statement) === 'DO' || (statement.kind !== 'ddl' && changesData(statement));
  if (first < 0 || !statements.slice(first).some(mayWrite)) return;
  warn(
    'CANNOT_UNDO',
    'DISABLE TRIGGER turned off the triggers of trackChanges too, so what the same text wrote is not undone. Send it as a statement of its own.',
  );
}
