import { errorField, messageOf, type TidyError } from '../../errors';
import type { Column } from '../../schema/table';
import type { Check, Index } from '../checks/table-rules';
import type { Draft } from './draft';

const mentions = (message: string, name: string): boolean =>
  message.split(/[^\p{L}\d_$]+/u).includes(name) || message.includes(`"${name}"`);

export const isCheckIn = (message: string, { name, sql, columns }: Check): boolean =>
  (name !== undefined && mentions(message, name)) ||
  Boolean(sql && message.includes(sql)) ||
  // MariaDB names a column's own check after its table and that column.
  Boolean(sql && !name && columns.some((column) => message.includes(`.${column.name}\` failed`)));

export const isIndexIn = (message: string, { name, columns }: Index): boolean =>
  (name !== undefined && mentions(message, name)) ||
  columns.every((column) => mentions(message, column.name));

export const madeUpIn = (draft: Draft): Column[] =>
  draft.target.table.columns.filter((column) => draft.sourceOf(column));

export const isDuplicate = ({ code, cause }: TidyError): boolean =>
  code === 'ROW_REJECTED' && /unique|duplicate/i.test(messageOf(cause));

/** Whether the id that was generated for the row, or drawn for it, was taken. */
export function isIdTaken(draft: Draft, { cause }: TidyError): boolean {
  const name = errorField(cause, 'constraint');
  const index = draft.rules.indexes.find(
    (one) => one.name !== undefined && (one.name === name || mentions(messageOf(cause), one.name)),
  );
  return draft.target.table.columns.some(
    (column) =>
      column.counter &&
      draft.parts.given[draft.nameOf(column)] === undefined &&
      (index ? index.columns.includes(column) : messageOf(cause).includes(`Key (${column.name}`)),
  );
}

/** The required columns that were left to triggers, and that the error finds empty. */
export function leftEmptyByTriggers(draft: Draft, { code, cause }: TidyError): Column[] {
  const message = String(errorField(cause, 'message'));
  if (code !== 'ROW_REJECTED') return [];
  const left = [...draft.rules.setByTriggers].filter(
    (column) => draft.rules.required.includes(column) && draft.isEmpty(column),
  );
  const named = left.filter(({ name }) => mentions(message, name));
  return named.length > 0 || /unique|duplicate/i.test(message) ? named : left;
}

/** Columns that were left to a default which is taken, refers to no row or fails a check. Not if a given value has a part in that. */
export function withUselessDefaults(draft: Draft, error: TidyError): Column[] {
  const message = messageOf(error.cause);
  const suspects = isDuplicate(error)
    ? draft.rules.indexes.filter((index) => isIndexIn(message, index))
    : /foreign key/i.test(message)
      ? draft.target.table.foreignKeys.filter(({ columns }) =>
          columns.every((column) => column.defaultSql !== undefined || draft.holdsDefault(column)),
        )
      : draft.rules.checks.filter(
          (check) => isCheckIn(message, check) && check.columns.some((column) => draft.holdsDefault(column)),
        );
  const isLeft = (column: Column): boolean =>
    !column.counter && !column.generated && (draft.isEmpty(column) || draft.holdsDefault(column));
  return suspects.flatMap(({ columns }) => (columns.every(isLeft) ? columns : []));
}

/** Whether it was the row's insert that failed, and not its validators or hooks. */
export const isFromDatabase = ({ row }: Draft): boolean => row.state === 'batched';

/** The attributes that a validation has refused, and the model's validators that have refused the row. */
export function pathsIn(error: unknown): string[] {
  const items = errorField(error, 'errors');
  return Array.isArray(items) ? items.map((item) => String(errorField(item, 'path'))) : [];
}

/** The made-up values that their attributes' validators have refused. */
export function refusedByValidators(
  draft: Draft,
  { code, cause }: TidyError,
): { column: Column; message: string }[] {
  const items = code === 'VALIDATION_FAILED' && errorField(cause, 'errors');
  return madeUpIn(draft).flatMap((column) => {
    const item =
      Array.isArray(items) &&
      (items as Record<'path' | 'message', string>[]).find(({ path }) => path === draft.nameOf(column));
    return item ? { column, message: item.message } : [];
  });
}

/** Whether a hook may have failed for want of this attribute, and not for another reason, such as a mocked service. */
export function mayBeAbout({ code, cause }: TidyError, attribute: string): boolean {
  const said = `${String(errorField(cause, 'name'))} ${messageOf(cause)}`.toLowerCase();
  return (
    code === 'VALIDATION_FAILED' ||
    /^(typeerror|sequelize)|\b(undefined|null|required|not found)\b/.test(said) ||
    said.includes(attribute.replace(/(_id|Id)$/, '').toLowerCase())
  );
}
