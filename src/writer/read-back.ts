import type { Column, Table } from '../schema/table';
import type { Value } from '../schema/values';
import type { ResultRow } from '../sequelize/driver';
import { forModel } from './model-types';
import type { Row } from './rows';

const CONSTANT = /^('|-?\d|NULL$|true$|false$)/;
const STORED_AS_WRITTEN = new Set(['text', 'integer', 'boolean', 'timestamp']);
/** Types that every driver gives back just as they were written, unless text ends in spaces. */
const ECHOED =
  /^((tiny|medium|long)?text|(character varying|varchar|(small|medium)?int(eger)?)(\(\d+\))?|boolean)$/i;

const getsValueByItself = (column: Column): boolean =>
  Boolean(column.counter ?? column.defaultSql ?? (column.generated || !column.nullable));

/** Whether a column of an {@link ECHOED} type gives this value back as it is. */
export function echoes(column: Column, value: Value): boolean {
  if (value === null) return column.nullable && !column.counter;
  if (typeof value === 'boolean') return column.kind === 'boolean';
  if (!('text' in value)) return false;
  return column.kind === 'text'
    ? value.kind === 'text' && !value.text.endsWith(' ')
    : value.kind === 'number' && value.text.length < 10;
}

/** Undefined if the row leaves the column out. */
function isEchoed(column: Column, { cells }: Row): boolean | undefined {
  const cell = cells.get(column);
  if (!cell) return undefined;
  const { value, given } = cell;
  // A model's default is not there when a page is opened again.
  return value !== undefined && (value === null || given === undefined) && echoes(column, value);
}

const mayChangeAnything = ({ triggers, partitions }: Table): boolean =>
  triggers.length > 0 || partitions.length > 0;

/** The columns to read back for rows with no instance. `echoedIn` is undefined where a row leaves a column out. */
export const unechoedColumns = <R>(
  table: Table,
  rows: R[],
  echoedIn: (column: Column, row: R) => boolean | undefined,
): Column[] =>
  table.columns.filter(
    (column) =>
      mayChangeAnything(table) ||
      !ECHOED.test(column.type) ||
      !rows.every((row) => echoedIn(column, row) ?? !getsValueByItself(column)),
  );

/** The columns worth reading back: not those that an instance or a cell is sure to hold as they are stored. */
export function unknownColumns(table: Table, rows: Row[]): Column[] {
  if (rows.every(({ instance }) => !instance)) return unechoedColumns(table, rows, isEchoed);
  if (mayChangeAnything(table) || !rows.every(({ instance }) => instance)) return table.columns;
  return table.columns.filter((column) => {
    const omitted = getsValueByItself(column) ? '' : 'NULL';
    return (
      !STORED_AS_WRITTEN.has(column.kind) ||
      !rows.every(({ literals }) => CONSTANT.test(literals?.get(column) ?? omitted))
    );
  });
}

/** All that is known of a row with no instance: what was read back, and otherwise what was written. */
export function valuesOf({ target, cells, stored }: Row): ResultRow {
  const columns = stored ? target.table.columns : [...cells.keys()];
  return Object.fromEntries(
    columns.map((column) => {
      if (stored?.[column.name] !== undefined) return [column.name, stored[column.name]];
      const cell = cells.get(column);
      return [column.name, cell?.value === undefined ? (cell?.given ?? null) : forModel(column, cell.value)];
    }),
  );
}
