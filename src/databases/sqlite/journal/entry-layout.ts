import { createHash } from 'node:crypto';
import { type Column, OWN_PREFIX, type Table, writableColumns } from '../../../schema/table';
import { getOrCreate } from '../../../support/collections';
import { text } from '../values';

export const FORMAT = `${OWN_PREFIX}_format`;
export const RUNS = `${OWN_PREFIX}_runs`;
export const JOURNAL = `${OWN_PREFIX}_journal`;

/**
 * Each entry is a fact about the row with one key, just before a write:
 * - `insert`, `claim`: there was none (an insert, or an update that gives a row this key)
 * - `update`, `conflict`: it held these values (before an update, or a write that may replace it)
 * - `delete`: it held these values, and is gone now
 * - `vacate`: it is gone now, to another key
 * - `lost`: rows of the table cannot be put back
 */
export type Action = 'insert' | 'claim' | 'update' | 'conflict' | 'delete' | 'vacate' | 'lost';

const digest = (columns: Column[]): string =>
  createHash('sha1')
    .update(JSON.stringify(columns.map(({ name }) => name)))
    .digest('hex')
    .slice(0, 8);

/** How a table's rows lie in the journal: in the untyped columns c0, c1…, which keep each value's storage class. */
export class EntryLayout {
  /** The key comes first, so that it can be found after other columns have come or gone. */
  readonly columns: Column[];
  readonly keySlots: string[];
  /** `key:columns`, to tell entries from before an `ALTER TABLE`. */
  readonly shape: string;
  /** The row's key is not its rowid, and SQLite lets such a key be null. */
  readonly hasSeparateRowid: boolean;

  private constructor(readonly table: Table) {
    const { key, rowid } = table;
    this.columns = [...key, ...writableColumns(table).filter((column) => !key.includes(column))];
    this.keySlots = key.map((_, index) => `c${index}`);
    this.shape = `${digest(key)}:${digest(this.columns)}`;
    this.hasSeparateRowid = rowid !== undefined && !key[0]?.counter;
  }

  static of(table: Table): EntryLayout {
    return getOrCreate(layouts, table, () => new EntryLayout(table));
  }

  slotOf(column: Column): string {
    return `c${this.columns.indexOf(column)}`;
  }

  /** True for entries that only their rowid identifies. */
  get byRowid(): string {
    return this.keySlots.map((slot) => `${slot} IS NULL`).join(' OR ') || 'true';
  }

  /** What the entries about one row have in common. */
  get identity(): string {
    return [
      ...this.keySlots,
      ...(this.hasSeparateRowid ? [`CASE WHEN ${this.byRowid} THEN rid END`] : []),
    ].join(', ');
  }

  entries(scope: string): string {
    return `${JOURNAL} WHERE ${scope} AND tbl = ${text(this.table.name)} AND action <> 'lost'`;
  }

  /** The ids of the entries that hold a row as it was at the start. Triggers fire in no set order, so an update may be logged before its insert. */
  originals(scope: string, grouping = ''): string {
    const first = (actions: string, none: string): string =>
      `coalesce(min(CASE WHEN action IN (${actions}) THEN id END), ${none})`;
    return `SELECT min(id) FROM ${this.entries(scope)} GROUP BY ${grouping}${this.identity} HAVING ${first("'delete', 'vacate', 'conflict'", '1e18')} < ${first("'insert', 'claim'", '2e18')}`;
  }

  /** Logs `row` (OLD, NEW, or an alias in `source`). */
  log(run: number, action: Action, row: string, source = ''): string {
    const { table } = this;
    const needsOnlyKey = action === 'insert' || action === 'claim' || action === 'vacate';
    const columns = needsOnlyKey && table.key.length > 0 ? table.key : this.columns;
    const values = [
      run,
      text(table.name),
      `'${action}'`,
      `'${this.shape}'`,
      table.rowid ? `${row}.${table.rowid}` : 'NULL',
      ...columns.map(({ sql }) => `${row}.${sql}`),
    ].join(', ');
    const slots = columns.map((_, index) => `, c${index}`).join('');
    return `INSERT INTO ${JOURNAL} (run, tbl, action, shape, rid${slots}) ${source ? `SELECT ${values} ${source}` : `VALUES (${values})`}`;
  }
}

const layouts = new WeakMap<Table, EntryLayout>();
