import { inspect } from 'node:util';
import type { Dialect } from '../contracts/dialect';
import { TidyError } from '../errors';
import { writableColumns } from '../schema/table';
import { hexOf } from '../schema/values';
import { unique } from '../support/collections';
import { listTables } from '../support/list-names';
import { byTableName, type RowChange, sortedChanges } from './row-changes';
import type { RowDifference, TableDifference } from './table-comparison';
import type { ImageRow } from './table-image';

/** How many rows of a table a comparison has to list for this error. Those shown are the first of them by key. */
export const ROWS_FOR_ERROR = 100;
const SHOWN_TABLES = 5;
const SHOWN_ROWS = 3;
const SHOWN_COLUMNS = 6;

function show(value: unknown): string {
  if (Buffer.isBuffer(value)) return `0x${hexOf(value.subarray(0, 20))}${value.length > 20 ? '…' : ''}`;
  return inspect(value, { breakLength: Infinity, maxStringLength: 60 });
}

function someOf(parts: string[]): string {
  const more = parts.length - SHOWN_COLUMNS;
  return parts.slice(0, SHOWN_COLUMNS).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

const showValues = (values: Record<string, unknown>): string =>
  `{ ${someOf(Object.entries(values).map(([name, value]) => `${name}: ${show(value)}`))} }`;

/** By exact values, since two of them may look alike in JavaScript. */
function changedColumns(before: ImageRow, after: ImageRow): string[] {
  const [was, is] = [before, after].map(
    ({ table, values }) => new Map(table.columns.map(({ name }, index) => [name, values[index]])),
  );
  const names = [after, before].flatMap(({ table }) => writableColumns(table).map(({ name }) => name));
  return unique(names).filter((name) => (was?.get(name) ?? null) !== (is?.get(name) ?? null));
}

function describeChange({ action, key, before, after = {} }: RowChange, rows: RowDifference): string {
  const row = Object.keys(key).length > 0 ? showValues(key) : 'a row';
  if (!rows.before || !rows.after) return `${action === 'insert' ? 'inserted' : 'deleted'} ${row}`;
  if (!before) return `updated ${row}, which is now ${showValues(after)}`;
  const columns = changedColumns(rows.before, rows.after).map(
    (name) => `${name} ${show(before[name])} -> ${show(after[name])}`,
  );
  return `updated ${row}: ${someOf(columns)}`;
}

const totalOf = ({ counts }: TableDifference): number => counts.inserted + counts.updated + counts.deleted;

function describeDifference(dialect: Dialect, difference: TableDifference): string[] {
  const counts = Object.entries(difference.counts).flatMap(([verb, count]) =>
    count > 0 ? `${count} ${verb}` : [],
  );
  const shown = sortedChanges(dialect, difference).slice(0, SHOWN_ROWS);
  const more = totalOf(difference) - shown.length;
  return [
    `  "${difference.table.label}": ${counts.join(', ')}`,
    ...shown.map(({ change, rows }) => `    ${describeChange(change, rows)}`),
    ...(more > 0 ? [`    and ${more} more`] : []),
  ];
}

/** `expected` names what the rows differ from. */
export function databaseChangedError(
  dialect: Dialect,
  differences: readonly TableDifference[],
  expected: string,
  advice: string,
): TidyError {
  const total = differences.reduce((sum, difference) => sum + totalOf(difference), 0);
  const sorted = byTableName(differences);
  const others = sorted.slice(SHOWN_TABLES).map(({ table }) => table);
  const lines = [
    `${total === 1 ? '1 row differs' : `${total} rows differ`} from ${expected}:`,
    ...sorted.slice(0, SHOWN_TABLES).flatMap((difference) => describeDifference(dialect, difference)),
    ...(others.length > 0 ? [`  and rows of ${listTables(others)}`] : []),
    advice,
  ];
  return new TidyError('DATABASE_CHANGED', lines.join('\n'));
}
