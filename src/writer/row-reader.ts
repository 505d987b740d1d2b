import { type Column, columnList, OWN_PREFIX, type Table } from '../schema/table';
import type { ResultRow } from '../sequelize/driver';
import { modelInternals } from '../sequelize/internals';
import { tuplesIn } from '../session/key-conditions';
import { readTuple, tupleList } from '../session/select-exact';
import type { Session } from '../session/session';
import { chunk, groupBy } from '../support/collections';
import { rejected, type Row, rowError } from './rows';

// The prefix keeps these columns from the app's type conversions.
const EXACT = `${OWN_PREFIX}_exact_`;
const POSITION = `${OWN_PREFIX}_position`;
/** Telling rows apart in a result is quadratic in this. */
const READ_AT_ONCE = 200;

/** Stands for the database's error where the writer checks a foreign key itself. */
export class NoParent extends Error {}

export const equalTo = (values: [Column, string][]): string =>
  values
    .map(([column, sql]) => (sql === 'NULL' ? `${column.sql} IS NULL` : `${column.sql} = ${sql}`))
    .join(' AND ');

/** Columns by which the row can be found once it is in. */
export function lookupColumnsOf({ target: { table }, literals, exact }: Row): Column[] | undefined {
  const isSet = (column: Column): boolean =>
    (literals?.get(column) ?? 'NULL') !== 'NULL' || (exact?.get(column) ?? null) !== null;
  // An id that the table has just generated is that row's alone, whatever else the key holds.
  const counters = table.columns.filter((column) => column.counter && table.key.includes(column));
  return [table.key, ...table.uniques, counters].find(
    (columns) => columns.length > 0 && columns.every(isSet),
  );
}

/** Finds rows in their tables, and notes on each what the database has made of it. */
export class RowReader {
  constructor(
    private readonly session: Session,
    /** The columns whose exact values are needed later. */
    readonly wanted: (table: Table) => Column[],
  ) {}

  selectList(table: Table, columns = table.columns): string {
    const exact = tupleList(
      this.wanted(table).map((column) => this.session.dialect.values.exact(column)),
      EXACT,
    );
    return [columnList(columns), exact].filter(Boolean).join(', ') || '1';
  }

  store(row: Row, stored: ResultRow): void {
    const { table } = row.target;
    const wanted = this.wanted(table);
    if (wanted.length > 0) {
      const values = readTuple(stored, wanted.length, EXACT);
      row.exact = new Map(wanted.map((column, index) => [column, values[index] ?? null]));
      for (let index = wanted.length - 1; index >= 0; index--) delete stored[EXACT + index];
    }
    this.session.dialect.reading.parseRow?.(table, stored);
    row.stored = stored;
  }

  /** For rows that went in while the database was not checking their foreign keys. */
  async checkReferences(table: Table, rows: Row[]): Promise<void> {
    for (const { columns, references, parent } of table.foreignKeys) {
      const pairs = columns.map((column, index) => `parent.${references[index]?.sql} = own.${column.sql}`);
      const dangling = `${columns.map(({ sql }) => `${sql} IS NOT NULL`).join(' AND ')} AND NOT EXISTS (SELECT 1 FROM ${parent.from} AS parent WHERE ${pairs.join(' AND ')})`;
      await this.select(table, rows, '1', dangling, (row) => {
        throw rowError(
          row,
          'ROW_REJECTED',
          `its ${columns.map(({ name }) => name).join(', ')} matches no row of "${parent.label}".`,
          new NoParent(),
        );
      });
    }
  }

  readBack(table: Table, rows: Row[], columns?: Column[]): Promise<void> {
    if (columns?.length === 0 && this.wanted(table).length === 0)
      return Promise.resolve(rows.forEach((row) => (row.stored = {})));
    return this.select(table, rows, this.selectList(table, columns), 'TRUE', (row, stored) =>
      this.store(row, stored),
    );
  }

  /** The row's values in these columns, as SQL. */
  tupleOf({ exact, literals }: Row, columns: Column[]): string[] {
    return columns.map((column) =>
      exact?.has(column)
        ? this.session.dialect.values.literal(column, exact.get(column) ?? null)
        : (literals?.get(column) ?? 'NULL'),
    );
  }

  private async select(
    table: Table,
    rows: Row[],
    list: string,
    condition: string,
    found: (row: Row, stored: ResultRow) => void,
  ): Promise<void> {
    const { session } = this;
    for (const [columns, alike] of groupBy(rows, lookupColumnsOf)) {
      if (!columns) continue;
      for (const some of chunk(alike, READ_AT_ONCE)) {
        const tuples = some.map((row) => this.tupleOf(row, columns));
        const cases = tuples.map(
          (tuple, position) =>
            `WHEN ${tuple.map((sql, index) => `${columns[index]?.sql} = ${sql}`).join(' AND ')} THEN '${position}'`,
        );
        const sql = `SELECT ${list}, CASE ${cases.join(' ')} END AS ${POSITION} FROM ${table.from} AS own WHERE ${tuplesIn(session.dialect.values, columns, tuples)} AND ${condition}`;
        for (const { [POSITION]: position, ...stored } of await session.convertedRows(sql))
          found(some[Number(position)] as Row, stored);
      }
    }
  }

  /** Takes an existing row that has the same `keys` for this one, if there is any. */
  async findExisting(row: Row, keys: Column[]): Promise<boolean> {
    const { table, model, viaModel } = row.target;
    const deletedAt = model && viaModel ? modelInternals(model)._timestampAttributes.deletedAt : undefined;
    const columns = deletedAt ? [...keys, row.target.columnOf(deletedAt)] : keys;
    const condition = equalTo(columns.map((column) => [column, row.literals?.get(column) ?? 'NULL']));
    const [stored] = await this.session
      .convertedRows(`SELECT ${this.selectList(table)} FROM ${table.from} WHERE ${condition} LIMIT 1`)
      .catch((error) => Promise.reject(rejected(row, error)));
    if (stored) this.store(row, stored);
    return stored !== undefined;
  }
}
