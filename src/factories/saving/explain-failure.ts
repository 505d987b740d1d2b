import { errorField, messageOf, type TidyError, withAdvice } from '../../errors';
import type { Column } from '../../schema/table';
import { listNames } from '../../support/list-names';
import { generatedParts } from '../generated-parts';
import { cannotGenerate } from '../values/errors';
import type { Draft } from './draft';
import { isCheckIn, isDuplicate, isFromDatabase, isIndexIn, madeUpIn, refusedByValidators } from './failures';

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

const finding = (names: string[], what: string): string[] =>
  names.length > 0 ? [`${listNames(names)} ${names.length === 1 ? 'was' : 'were'} ${what}`] : [];

/** Says which value to supply, if the fault may lie with what the factory made up or left out. */
export function explainFailure(draft: Draft, error: TidyError): TidyError {
  if (error.code !== 'VALIDATION_FAILED' && error.code !== 'ROW_REJECTED') return error;
  const isInsert = isFromDatabase(draft);
  const blamed = isInsert ? blameCheck(draft, error) : blameValidator(draft, error);
  if (blamed) return blamed;
  if (isInsert && isDuplicate(error)) return blameParent(draft, error);
  const nameOf = (column: Column): string => draft.nameOf(column);
  const empty = isInsert
    ? []
    : [...draft.missed().map(nameOf), ...draft.missedVirtuals().map(({ fieldName }) => fieldName)];
  const madeUp = madeUpIn(draft)
    .map(nameOf)
    .filter((name) => isInsert || draft.reads?.has(name));
  const findings = [...finding(empty, 'read and had no value'), ...finding(madeUp, 'made up')];
  if (findings.length === 0) return error;
  return withAdvice(
    error,
    `${findings.join(', and ')}. If that is the cause, give a value in the factory's definition or in the overrides.`,
  );
}
