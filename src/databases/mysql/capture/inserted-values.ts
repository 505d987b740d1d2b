import { type Column, findColumn } from '../../../schema/table';
import { hexOf } from '../../../schema/values';
import { Excerpts, type Expression, insertClauses, valuesOf } from '../../../sql/clauses';
import { getOrCreate } from '../../../support/collections';
import type { Write } from '../../shared/capture';

/** Undefined where `sql_mode` decides what it says: with a backslash, or in double quotes. */
function unquote(literal: string): string | Buffer | undefined {
  if (/^x/i.test(literal)) return Buffer.from(literal.slice(2, -1), 'hex');
  return /^"|\\/.test(literal) ? undefined : literal.slice(1, -1).replaceAll("''", "'");
}

/** Null for `NULL` and `DEFAULT`, undefined for anything but a constant. */
export function constantOf([token, second, third]: Expression, excerpts: Excerpts): unknown {
  if (!token || (!second && (token.keyword === 'DEFAULT' || token.keyword === 'NULL'))) return null;
  const digits = token.text === '-' && !third ? `-${second?.text}` : second ? '' : token.text;
  if (/^-?\d+$/.test(digits)) return BigInt(digits);
  if (second) return undefined;
  if (token.kind === 'parameter') return excerpts.valueOf(token);
  return token.kind === 'string' ? unquote(token.text) : undefined;
}

/** The value as the column will hold it, if the server is sure to store it unchanged. */
export function storedForm(column: Column, value: unknown): string | undefined {
  if (Buffer.isBuffer(value)) {
    const unpadded = /^varbinary|blob/.test(column.type) || column.type === `binary(${value.length})`;
    return unpadded ? hexOf(value).toUpperCase() : undefined;
  }
  if (typeof value !== 'string' && typeof value !== 'bigint' && !Number.isSafeInteger(value))
    return undefined;
  const text = String(value);
  if (/int/.test(column.type) && column.kind === 'integer')
    return /^(0|-?[1-9]\d*)$/.test(text) ? text : undefined;
  return column.kind === 'text' && /^(var)?char|^\w*text/.test(column.type) && !text.endsWith(' ')
    ? text
    : undefined;
}

interface Layout {
  named: (Column | undefined)[];
  rows: Expression[][] | undefined;
}

function layoutOf({ statement, table }: Write): Layout {
  const { columns, rows } = insertClauses(statement);
  return {
    named:
      columns?.map((name) => findColumn(table, name)) ?? table.columns.filter(({ invisible }) => !invisible),
    rows: rows?.map((row) => valuesOf(statement, row)),
  };
}

/** Each `create` of a model comes as the same write, with other parameters. */
const layouts = new WeakMap<Write, Layout>();

/** The rows of an `INSERT … VALUES`, as far as the statement itself tells what they will hold. */
export class InsertedValues {
  private readonly named: (Column | undefined)[];
  private readonly excerpts: Excerpts;
  /** Undefined when the rows come from a query. */
  readonly rows: Expression[][] | undefined;

  constructor(write: Write, parameters: unknown) {
    ({ named: this.named, rows: this.rows } = getOrCreate(layouts, write, () => layoutOf(write)));
    this.excerpts = new Excerpts(write.statement, parameters);
  }

  names(column: Column): boolean {
    return this.named.includes(column);
  }

  private constant(row: Expression[], column: Column): unknown {
    return constantOf(row[this.named.indexOf(column)] ?? [], this.excerpts);
  }

  /** Whether the row leaves its number to the counter. */
  isCounted(row: Expression[], counter: Column): boolean {
    return this.constant(row, counter) === null;
  }

  /** Whether the column will be null or newly numbered, and so equal to no other row's. */
  cannotCollide(row: Expression[], column: Column): boolean {
    return (
      this.constant(row, column) === null &&
      column.defaultSql === undefined &&
      (column.nullable || column.counter !== undefined) &&
      !column.generated
    );
  }

  known(row: Expression[], column: Column): string | undefined {
    const stored = storedForm(column, this.constant(row, column));
    // Whether 0 asks for a number depends on sql_mode.
    return column.counter && stored === '0' ? undefined : stored;
  }
}
