import { errorField, failedBecause } from '../../../errors';
import { OWN_PREFIX } from '../../../schema/table';
import { verbOf, type Statement } from '../../../sql/statements';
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

/** Whether our triggers may be missing or off afterwards. A function may put `DISABLE TRIGGER ALL` together from parts. */
export const mayChangeTables = (statements: Statement[], calledCode = ''): boolean =>
  statements.some((statement) => statement.kind === 'ddl' || verbOf(statement) === 'DO') ||
  /\bTRIGGER\s+(ALL|USER)\b/i.test(calledCode);

/** By any word, since stored code often builds its statements as text. */
export const mayWrite = (sql: string, calledCode: string | undefined): boolean =>
  calledCode === undefined || /\b(INSERT|UPDATE|DELETE|MERGE|TRUNCATE|COPY)\b/i.test(`${sql} ${calledCode}`);
