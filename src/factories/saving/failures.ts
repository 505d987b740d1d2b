import { errorField, messageOf, TidyError } from '../../errors';
import type { Column } from '../../schema/catalogue';
import { listNames } from '../../support/list-names';
import type { Check, Index } from '../checks/table-rules';
import { generatedParts } from '../generated-parts';
import { cannotGenerate } from '../values/errors';
import type { Draft } from './draft';

const mentions = (message: string, name: string): boolean =>
  message.split(/[^\p{L}\d_$]+/u).includes(name) || message.includes(`"${name}"`);

const isCheckIn = (message: string, { name, sql, columns }: Check): boolean =>
  (name !== undefined && mentions(message, name)) ||
  Boolean(sql && message.includes(sql)) ||
  // MariaDB names a column's own check after its table and that column.
  Boolean(sql && !name && columns.some((column) => message.includes(`.${column.name}\` failed`)));

const isIndexIn = (message: string, { name, columns }: Index): boolean =>
  (name !== undefined && mentions(message, name)) ||
  columns.every((column) => mentions(message, column.name));

const madeUpIn = (draft: Draft): Column[] =>
  draft.target.table.columns.filter((column) => draft.sourceOf(column));

const withAdvice = (error: TidyError, advice: string): TidyError =>
  new TidyError(error.code, `${error.message} ${advice}`, { cause: error.cause });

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

/** As against one from its validators or hooks. */
export const isFromDatabase = ({ row }: Draft): boolean => row.state === 'batched';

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

function blameValidator(draft: Draft, error: TidyError): TidyError | undefined {
  const [first] = refusedByValidators(draft, error);
  return (
    first &&
    draft
      .sourceOf(first.column)
      ?.error(`its validator refuses what was made up (${first.message})`, error.cause)
  );
}

function blameCheck(draft: Draft, error: TidyError): TidyError | undefined {
  const message = String(errorField(error.cause, 'message'));
  const check = draft.rules.checks.find((one) => isCheckIn(message, one));
  const open =
    check?.columns.filter(
      (column) => draft.isOpen(column) || (draft.linkOf(column) && !draft.isGiven(column)),
    ) ?? [];
  if (!check || open.length === 0) return undefined;
  const labels = open.map((column) => `${draft.target.name}.${draft.nameOf(column)}`).join(' and ');
  return open.length === check.columns.length
    ? cannotGenerate(labels, `the check ${check.sql} refuses what was made up`, error.cause)
    : withAdvice(error, `No value of ${labels} was found that passes ${check.sql}. Give it one.`);
}

/** Only a hook or a trigger can have written a row that refers to a parent which is new. */
function blameParent(draft: Draft, error: TidyError): TidyError {
  const message = messageOf(error.cause);
  const isOwnParent = (column: Column): boolean => {
    const source = draft.linkOf(column)?.source;
    const isMadeForIt =
      source?.kind === 'row' && (!source.instance || generatedParts.get(source.instance)?.isImplied === true);
    return isMadeForIt && !draft.isGiven(column);
  };
  const index = draft.rules.indexes.find((one) => isIndexIn(message, one));
  const column = index?.columns.find(isOwnParent);
  if (!column) return error;
  return withAdvice(
    error,
    `The parent in "${draft.nameOf(column)}" was made for this row, so one of its hooks or triggers has written such a row already. Create the parent and use that row, or pass hooks: false.`,
  );
}

/** Says which value to supply, if the fault may lie with what the factory made up or left out. */
export function explainFailure(draft: Draft, error: TidyError): TidyError {
  if (error.code !== 'VALIDATION_FAILED' && error.code !== 'ROW_REJECTED') return error;
  const blamed = isFromDatabase(draft) ? blameCheck(draft, error) : blameValidator(draft, error);
  if (blamed || (isFromDatabase(draft) && isDuplicate(error))) return blamed ?? blameParent(draft, error);
  const namesOf = (some: Column[]): string => listNames(some.map((column) => draft.nameOf(column)));
  const empty = isFromDatabase(draft)
    ? []
    : [
        ...draft.missed().map((column) => draft.nameOf(column)),
        ...draft.missedVirtuals().map(({ fieldName }) => fieldName),
      ];
  const madeUp = madeUpIn(draft).filter(
    (column) => isFromDatabase(draft) || draft.reads?.has(draft.nameOf(column)),
  );
  const findings = [
    ...(empty.length > 0
      ? [`${listNames(empty)} ${empty.length === 1 ? 'was' : 'were'} read and had no value`]
      : []),
    ...(madeUp.length > 0 ? [`${namesOf(madeUp)} ${madeUp.length === 1 ? 'was' : 'were'} made up`] : []),
  ];
  if (findings.length === 0) return error;
  return withAdvice(
    error,
    `${findings.join(', and ')}. If that is the cause, give a value in the factory's definition or in the overrides.`,
  );
}
