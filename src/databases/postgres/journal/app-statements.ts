import { errorField, failedBecause } from '../../../errors';
import { OWN_PREFIX } from '../../../schema/table';
import { isControl, isSetting, type Statement, textOf, verbOf } from '../../../sql/statements';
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

// Stored code often builds its statements as text, so these go by any word, and take the parts of one as well.
const SWITCH = /ABLE\s+(ALWAYS\s+|REPLICA\s+)?TRIGGER\b|\bTRIGGER\s+(ALL|USER)\b/i;
const WRITE = /\b(INSERT|UPDATE|DELETE|MERGE|TRUNCATE|COPY)\b/i;
const UNKNOWN_SQL = /\bEXECUTE\b(?![\s(]*((format|concat)[\s(]*)?('|\$\w*\$)\s*ALTER\s+TABLE\b)/i;

/** Whether tables may be altered afterwards, or our triggers missing or off. */
export const mayChangeTables = (statements: Statement[], calledCode: string[] = []): boolean =>
  statements.some((statement) => statement.kind === 'ddl' || verbOf(statement) === 'DO') ||
  calledCode.some((code) => SWITCH.test(code) || /\bALTER\s+TABLE\b/i.test(code));

export const mayWrite = (code: string): boolean => WRITE.test(code) || UNKNOWN_SQL.test(code);

const surelyWritesNothing = (statement: Statement, code: string | undefined): boolean =>
  code
    ? !mayWrite(code)
    : statement.kind === 'ddl' || statement.kind === 'read' || isControl(statement) || isSetting(statement);

/** Whether the text turns triggers off or on, and writes nothing from then on. */
export function switchesWithoutWriting(statements: Statement[], calledCode: string[] | undefined): boolean {
  if (!calledCode) return false;
  const first = statements.findIndex((statement, at) =>
    SWITCH.test(statement.kind === 'ddl' ? textOf(statement) : (calledCode[at] ?? '')),
  );
  return (
    first >= 0 &&
    statements.every((statement, at) => at < first || surelyWritesNothing(statement, calledCode[at]))
  );
}
