import { messageOf, reasonOf, TidyError } from '../errors';
import { type Column, columnList, OWN_PREFIX, type Table, writableColumns } from '../schema/catalogue';
import { integerOrDigits } from '../schema/values';
import type { ResultRow } from '../sequelize/driver';
import { modelInternals } from '../sequelize/internals';
import { tuplesIn } from '../session/key-conditions';
import { readTuple, tupleList } from '../session/select-exact';
import type { Session } from '../session/session';
import { restoring, transact } from '../session/transact';
import { chunk, groupBy } from '../support/collections';
import { unknownColumns } from './read-back';
import { listRows, type Row, rowError } from './rows';

// The prefix keeps these columns from the app's type conversions.
const EXACT = `${OWN_PREFIX}_exact_`;
const POSITION = `${OWN_PREFIX}_position`;
/** Telling rows apart in a result is quadratic in this. */
const READ_AT_ONCE = 200;

/** Stands for the database's error where the writer checks a foreign key itself. */
export class NoParent extends Error {}

const rejected = (row: Row, error: unknown): TidyError =>
  error instanceof TidyError
    ? error
    : rowError(
        row,
        'ROW_REJECTED',
        `the table "${row.target.table.label}" refused it: ${reasonOf(error)}.`,
        error,
      );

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

interface InserterOptions {
  /** The columns whose exact values are needed later. */
  wanted(table: Table): Column[];
  /** Nobody will ask for the rows of pages. */
  dropsPages: boolean;
  allowsDangling: boolean;
}

/** Sends rows to the database, and reads back what it made of them. */
export class Inserter {
  constructor(
    private readonly session: Session,
    private readonly options: InserterOptions,
  ) {}

  private statement(table: Table, rows: Row[]): string {
    const { dialect } = this.session;
    const used = table.columns.filter((column) => rows.some(({ literals }) => literals?.has(column)));
    const columns = used.length > 0 ? used : writableColumns(table).slice(0, 1);
    const defaults = columns.map((column) => dialect.inserting.defaultValue(column));
    return dialect.inserting.statement(
      table,
      columns,
      rows.map(({ literals }) =>
        columns.map((column, index) => literals?.get(column) ?? (defaults[index] as string)),
      ),
    );
  }

  private selectList(table: Table, columns = table.columns): string {
    const exact = tupleList(
      this.options.wanted(table).map((column) => this.session.dialect.values.exact(column)),
      EXACT,
    );
    return [columnList(columns), exact].filter(Boolean).join(', ') || '1';
  }

  private store(row: Row, stored: ResultRow): void {
    const { table } = row.target;
    const wanted = this.options.wanted(table);
    if (wanted.length > 0) {
      const values = readTuple(stored, wanted.length, EXACT);
      row.exact = new Map(wanted.map((column, index) => [column, values[index] ?? null]));
      for (let index = wanted.length - 1; index >= 0; index--) delete stored[EXACT + index];
    }
    this.session.dialect.reading.parseRow?.(table, stored);
    row.stored = stored;
  }

  /** Rows of one table. If the database refuses the lot, they go in one by one to find the row that it means. */
  async insert(rows: [Row, ...Row[]]): Promise<void> {
    const { session } = this;
    if (rows.length === 1)
      return this.insertPlain(rows).catch((error) => Promise.reject(rejected(rows[0], error)));
    try {
      await transact(session, () => this.insertPlain(rows));
    } catch (error) {
      const failure = session.dialect.classifyError(error);
      if (failure && failure !== 'stale' && failure !== 'syntax') throw rejected(rows[0], error);
      for (const row of rows) await this.insert([row]);
    }
  }

  private async insertPlain(rows: [Row, ...Row[]]): Promise<void> {
    const { session } = this;
    const { dialect } = session;
    const { table } = rows[0].target;
    const isDropped = this.options.dropsPages && rows.every(({ isPaged, instance }) => isPaged && !instance);
    const unknown = isDropped ? [] : unknownColumns(table, rows);
    if (dialect.inserting.hasReturning(session.db) && !table.refusesReturning) {
      const stored = await session.convertedRows(
        `${this.statement(table, rows)} RETURNING ${this.selectList(table, unknown)}`,
      );
      // If a trigger has diverted some rows, it is not known which came back.
      if (stored.length === rows.length)
        rows.forEach((row, index) => this.store(row, stored[index] as ResultRow));
      return;
    }
    if (rows.length > 1 && dialect.inserting.mayHaveGaps?.(table)) {
      for (const row of rows) await this.insertPlain([row]);
      return;
    }
    const counter = table.columns.find((column) => column.counter);
    for (const row of rows) await this.pinKey(row);
    const { insertId, rowCount } = await this.keepingZeros(rows, () =>
      session.run(this.statement(table, rows)),
    );
    for (const row of counter ? [] : rows) this.noteDefaultsInKey(row);
    // If the table has passed over some rows, it is not known whose the ids are.
    if (!counter || insertId === undefined || rows[0].literals?.has(counter) || rowCount !== rows.length)
      return this.readBack(table, rows, unknown);
    const ids = (await dialect.inserting.generatedIds?.(session, insertId, rows.length)) ?? [];
    const isAllThatIsNeeded = [...unknown, ...this.options.wanted(table)].every(
      (column) => column === counter,
    );
    ids.forEach((id, index) => {
      const row = rows[index] as Row;
      row.literals?.set(counter, id);
      if (isAllThatIsNeeded)
        [row.stored, row.exact] = [{ [counter.name]: integerOrDigits(id) }, new Map([[counter, id]])];
    });
    if (!isAllThatIsNeeded) await this.readBack(table, rows, unknown);
  }

  /** Without RETURNING, a key such as `uuid()` can only be known by working it out first. */
  private async pinKey({ target, literals }: Row): Promise<void> {
    const { dialect } = this.session;
    for (const column of target.table.key) {
      const sql = literals?.get(column) ?? column.defaultSql ?? '';
      if (!/^\w*\(/.test(sql)) continue;
      literals?.set(
        column,
        dialect.values.literal(
          column,
          (await this.session.value(`SELECT ${dialect.values.exact(column, sql)}`)) ?? null,
        ),
      );
    }
  }

  /** After the insert, so that the row can be found by its key. */
  private noteDefaultsInKey({ target, literals }: Row): void {
    const { inserting } = this.session.dialect;
    for (const column of target.table.key)
      if (column.defaultSql !== undefined && !literals?.has(column))
        literals?.set(column, inserting.defaultInCondition?.(column) ?? inserting.defaultValue(column));
  }

  private async keepingZeros<T>(rows: Row[], work: () => Promise<T>): Promise<T> {
    const hasZero = rows.some(({ literals, target }) =>
      target.table.columns.some((column) => column.counter && literals?.get(column) === '0'),
    );
    return restoring(
      hasZero ? await this.session.dialect.inserting.allowZeroIds?.(this.session) : undefined,
      work,
    );
  }

  /** Rows that satisfy the foreign keys only when all are in. */
  async insertCycles(rows: Row[]): Promise<void> {
    const { session } = this;
    const byTable = groupBy(rows, ({ target }) => target.table);
    try {
      await this.keepingZeros(rows, () =>
        session.dialect.foreignKeys.writeTogether(
          session,
          [...byTable].map(([table, some]) => this.statement(table, some)),
        ),
      );
    } catch (error) {
      throw rowError(
        rows[0] as Row,
        'ROW_REJECTED',
        `the database refused one of the rows that go in with it (${listRows(rows)}): ${messageOf(error)}.`,
        error,
      );
    }
    for (const [table, some] of byTable) {
      await this.readBack(table, some);
      if (!this.options.allowsDangling) await this.checkReferences(table, some);
    }
  }

  private async checkReferences(table: Table, rows: Row[]): Promise<void> {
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
    if (columns?.length === 0 && this.options.wanted(table).length === 0)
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
        const sql = `SELECT ${list}, CASE ${cases.join(' ')} END AS ${POSITION} FROM ${table.from} AS own WHERE ${tuplesIn(session.dialect, columns, tuples)} AND ${condition}`;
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

export const equalTo = (values: [Column, string][]): string =>
  values
    .map(([column, sql]) => (sql === 'NULL' ? `${column.sql} IS NULL` : `${column.sql} = ${sql}`))
    .join(' AND ');
