import type { Column } from '../../../schema/table';
import { hexOf } from '../../../schema/values';
import { jsonDocument, withAllDigits } from '../values';

/** A value as the journal holds it: text in its column's own character set, and the rest in a form that no setting changes. */
export type Cell = Buffer | null;

/** SQL for the cell of a column of `row`, which is `OLD`, `NEW` or an alias. */
export function cellOf(column: Column, row: string): string {
  const sql = `${row}.${column.sql}`;
  const bytes = (value: string): string => `CAST(${value} AS BINARY)`;
  if (column.collation !== undefined || column.kind === 'binary' || column.kind === 'json') return bytes(sql);
  if (column.zoned) return bytes(`COALESCE(UNIX_TIMESTAMP(${sql}), 0)`);
  if (column.kind === 'float') return bytes(withAllDigits(`${sql} + 0e0`));
  return bytes(/^(integer|boolean|bit)$/.test(column.kind) ? `${sql} + 0` : `CONCAT(${sql})`);
}

/** SQL that turns a cell into its column's value again, in a type that the column's index can look up. */
export function valueOf(column: Column, cell: string): string {
  const { collation, kind, type } = column;
  if (collation !== undefined)
    return `CONVERT(${cell} USING ${collation.split('_')[0]}) COLLATE ${collation}`;
  if (kind === 'binary') return cell;
  const text = `CONVERT(${cell} USING utf8mb4)`;
  if (column.zoned)
    return `IF(${text} + 0 = 0, '0000-00-00 00:00:00', FROM_UNIXTIME(CAST(${text} AS DECIMAL(20, 6))))`;
  if (kind === 'float') return `${text} + 0e0`;
  if (kind === 'decimal') return `CAST(${text} AS DECIMAL${/\([\d,]+\)/.exec(type)?.[0] ?? ''})`;
  if (/^(integer|boolean|bit)$/.test(kind))
    return `CAST(${text} AS ${/unsigned|^bit/.test(type) ? 'UNSIGNED' : 'SIGNED'})`;
  return text;
}

export const bytesLiteral = (cell: Cell): string => (cell ? `_binary X'${hexOf(cell)}'` : 'NULL');

export function literalOf(column: Column, cell: Cell): string {
  if (!cell) return 'NULL';
  if (column.type === 'json') return jsonDocument(cell.toString());
  const isInteger = column.kind === 'integer' && /^-?\d+$/.test(cell.toString());
  return isInteger ? cell.toString() : valueOf(column, bytesLiteral(cell));
}

const NULL = '-';

function withLength(column: Column, row: string): string {
  const cell = cellOf(column, row);
  return `LENGTH(${cell}), ':', ${cell}`;
}

/** As {@link imageOf}, for columns that cannot be null. Each step of an expression adds to the time of a trigger. */
export const imageOfRequired = (columns: readonly Column[], row: string): string =>
  `CONCAT(${columns.map((column) => withLength(column, row)).join(', ')})`;

/** SQL for a row's cells, each as `length:bytes`. It is null if that is longer than `max_allowed_packet`. */
export function imageOf(columns: readonly Column[], row: string, nulled: readonly Column[] = []): string {
  const cells = columns.map((column) =>
    nulled.includes(column)
      ? `_binary '${NULL}'`
      : `IF(${row}.${column.sql} <=> NULL, _binary '${NULL}', CONCAT(${withLength(column, row)}))`,
  );
  return `CONCAT(${cells.join(', ')})`;
}

export function cellsOf(image: Buffer): Cell[] {
  const cells: Cell[] = [];
  for (let at = 0; at < image.length;) {
    if (image[at] === NULL.charCodeAt(0)) {
      cells.push(null);
      at++;
    } else {
      const start = image.indexOf(':', at) + 1;
      at = start + Number(image.toString('latin1', at, start - 1));
      cells.push(image.subarray(start, at));
    }
  }
  return cells;
}

/** The cells' image, as one character a byte. */
export const identityOf = (cells: readonly Cell[]): string =>
  cells.map((cell) => (cell ? `${cell.length}:${cell.toString('latin1')}` : NULL)).join('');
