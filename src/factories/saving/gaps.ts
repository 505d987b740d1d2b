import type { Column, ForeignKey } from '../../schema/table';
import { hasOwnKey } from './column-keys';
import type { Draft } from './draft';
import type { Lessons } from './lessons';

/** The foreign keys that hold once these columns have values, the narrowest first. One with a null in it asks for nothing. */
export function keysAmong(draft: Draft, gaps: Column[]): ForeignKey[] {
  const isSet = (column: Column): boolean => gaps.includes(column) || draft.operandOf(column) !== null;
  return draft.target.table.foreignKeys
    .filter(({ columns }) => columns.some((column) => gaps.includes(column)) && columns.every(isSet))
    .sort((a, b) => a.columns.length - b.columns.length);
}

function isGap(draft: Draft, column: Column, lessons: Lessons): boolean {
  const { rules, target, demanded } = draft;
  const isKey = rules.foreignKeyColumns.has(column);
  if (column.generated) return false;
  // What was made up for a key matches no parent.
  if (!draft.isEmpty(column)) return isKey && draft.isOpen(column) && keysAmong(draft, [column]).length > 0;
  if (draft.isRequiredByModel(column) || lessons.isNeeded(draft, column)) return true;
  // SQLite counts any integer primary key, also one that is a foreign key.
  if (column.counter) return isKey && hasOwnKey(target.table, column);
  if (rules.setByTriggers.has(column)) return false;
  return rules.required.includes(column) || (demanded.includes(column) && column.defaultSql === undefined);
}

/** The columns that still need a value or a parent. */
export const gapsOf = (draft: Draft, lessons: Lessons): Column[] =>
  draft.target.table.columns.filter((column) => isGap(draft, column, lessons));
