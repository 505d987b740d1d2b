import type { Model } from 'sequelize';
import { reasonOf, TidyError, type TidyErrorCode } from '../errors';
import type { Column } from '../schema/table';
import type { Exact, Value } from '../schema/values';
import type { ResultRow } from '../sequelize/driver';
import { type Located, whereIs } from '../support/source-position';
import type { Target } from './targets';

/** What is to go into one column. */
export interface Cell {
  /** Undefined where only the model can turn `given` into SQL. */
  sql: string | undefined;
  /** Undefined for an SQL expression, whose value shows only once it is stored. */
  value: Value | undefined;
  /** What a model is given. */
  given?: unknown;
  /** Makes what a setter is given in place of that. If the setter stores it unchanged, the rest of the cell holds. */
  forSetter?: () => unknown;
  /** Why the column cannot take the value unless a setter changes it. */
  refusal?: () => TidyError;
}

/** The one row of a table that has these values. */
export interface Lookup {
  kind: 'lookup';
  target: Target;
  criteria: [Column, Cell][];
  at: Located | undefined;
  description: string;
  /** The rows that it will find among those that are being ordered with the one that asks. */
  matches?: Row[];
}

/** A column that takes its value from another row. */
export interface Link {
  column: Column;
  source: Row | Lookup;
  from: Column;
}

/** A row for the writer. */
export interface Row {
  kind: 'row';
  target: Target;
  /** Undefined for an instance from code. */
  at: Located | undefined;
  /** Its label, or its number among the target's rows. */
  name: string | number;
  cells: Map<Column, Cell>;
  links: Link[];
  /** Columns that close a cycle: they go in as null, and are set by an update. */
  deferred?: Column[];
  /** Attributes that are no columns. */
  virtuals?: Record<string, unknown>;
  /** The row is skipped if an existing one has its values in these columns. */
  keys?: Column[] | undefined;
  /** The row that it was written inside, and is skipped with. */
  owner?: Row | undefined;
  buildOptions?: object | undefined;
  saveOptions?: { hooks?: boolean; validate?: boolean; fields?: string[] } | undefined;
  instance?: Model | undefined;
  state: 'new' | 'batched' | 'inserted' | 'skipped';
  /** It is from a {@link RowPage}, and is dropped once it is in. */
  isPaged: boolean;
  /** What was sent for each column. */
  literals?: Map<Column, string> | undefined;
  /** What the database made of the row, where that could be read. It may lack the columns that are sure to be as written. */
  stored?: ResultRow | undefined;
  exact?: Map<Column, Exact> | undefined;
}

/** Rows of a long list that have no labels and no links. They are made only while they are needed. */
export interface RowPage {
  kind: 'page';
  target: Target;
  length: number;
  /** How many of the rows have a value in each column. */
  filled: Map<Column, number>;
  open(): Row[];
  /** Set where the rows can go in without being made. */
  plain?: PlainPage | undefined;
}

/** A page whose rows all give the same columns a constant, and get nothing from a model. */
export interface PlainPage {
  /** The first row's number among the target's. */
  firstNumber: number;
  columns: Column[];
  /** The columns that may be stored in another form than they were written in. */
  unknown: Column[];
  /** The `INSERT` of all the rows. It is asked for once. */
  takeStatement(): string;
}

/** A row that exists, or will, and that is to point at one of the load's. */
export interface ExistingChildLink {
  child: Lookup;
  link: Link;
  owner: Row;
}

export function newRow(target: Target, at: Located | undefined, name: string | number): Row {
  // What the writer sets on every row is there from the start, so that all rows have one layout in memory.
  return {
    kind: 'row',
    target,
    at,
    name,
    cells: new Map(),
    links: [],
    state: 'new',
    isPaged: false,
    owner: undefined,
    instance: undefined,
    literals: undefined,
    stored: undefined,
    exact: undefined,
  };
}

export const linkOn = ({ links }: Row, column: Column): Link | undefined =>
  links.find((link) => link.column === column);

export const linksOf = (row: Row | RowPage): Link[] => (row.kind === 'row' ? row.links : []);

export const countRows = (rows: (Row | RowPage)[]): number =>
  rows.reduce((sum, row) => sum + (row.kind === 'page' ? row.length : 1), 0);

/** How many rows went in. */
export const countInserted = (rows: (Row | RowPage)[]): number =>
  rows.reduce((sum, row) => sum + (row.kind === 'page' ? row.length : Number(row.state === 'inserted')), 0);

export const nameOf = ({ target, name }: Row): string =>
  typeof name === 'string' ? `${target.name} "${name}"` : `${target.name} row ${name}`;

const failedRows = new WeakMap<object, Row>();

/** The row that an error from {@link rowError} is about. */
export const rowOfError = (error: unknown): Row | undefined =>
  error instanceof TidyError ? failedRows.get(error) : undefined;

export function rowError(
  row: Row,
  code: TidyErrorCode,
  problem: string,
  cause?: unknown,
  at = row.at,
): TidyError {
  const error = new TidyError(code, `${at ? `${whereIs(at)}: ` : ''}${nameOf(row)}: ${problem}`, { cause });
  failedRows.set(error, row);
  return error;
}

/** For an error from a statement about the row. */
export const rejected = (row: Row, error: unknown): TidyError =>
  error instanceof TidyError
    ? error
    : rowError(
        row,
        'ROW_REJECTED',
        `the table "${row.target.table.label}" refused it: ${reasonOf(error)}.`,
        error,
      );

export function listRows(rows: Row[]): string {
  const named = rows.slice(0, 10).map((row) => nameOf(row) + (row.at ? ` (${whereIs(row.at)})` : ''));
  return named.join(', ') + (rows.length > named.length ? ` and ${rows.length - named.length} more` : '');
}
