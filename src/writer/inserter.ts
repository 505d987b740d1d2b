import { messageOf } from '../errors';
import { columnList, type Table, writableColumns } from '../schema/table';
import { integerOrDigits } from '../schema/values';
import type { ResultRow } from '../sequelize/driver';
import type { Session } from '../session/session';
import { restoring, transact } from '../session/transact';
import { groupBy } from '../support/collections';
import { unknownColumns } from './read-back';
import type { RowReader } from './row-reader';
import { listRows, type PlainPage, rejected, type Row, rowError, type RowPage } from './rows';

interface InserterOptions {
  /** Nobody will ask for the rows of pages. */
  dropsPages: boolean;
  allowsDangling: boolean;
}

/** Sends rows to the database, and has them read back. */
export class Inserter {
  constructor(
    private readonly session: Session,
    private readonly reader: RowReader,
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

  /** Rows of one table. If the database refuses the lot, they go in one by one to find the row that it means. */
  async insert(rows: [Row, ...Row[]]): Promise<void> {
    // Without a rollback, a second try would write the first rows twice.
    if (rows.length === 1 || rows[0].target.table.engineWithoutRollback) return this.insertEach(rows);
    try {
      await transact(this.session, () => this.insertPlain(rows));
    } catch (error) {
      if (!this.mayBeFaultOfRow(error)) throw rejected(rows[0], error);
      await this.insertEach(rows);
    }
  }

  async insertEach(rows: Row[]): Promise<void> {
    for (const row of rows)
      await this.insertPlain([row]).catch((error) => Promise.reject(rejected(row, error)));
  }

  private mayBeFaultOfRow(error: unknown): boolean {
    const failure = this.session.dialect.classifyError(error);
    return !failure || failure === 'stale' || failure === 'syntax';
  }

  /**
   * Returns what the database made of each row. Otherwise none is in: it `needs rows` to do more with them,
   * or it was `refused`, and they are to go in one by one.
   */
  async insertPage(page: RowPage, plain: PlainPage): Promise<ResultRow[] | 'needs rows' | 'refused'> {
    const { session } = this;
    const { dialect } = session;
    const { table } = page.target;
    const unknown = this.options.dropsPages ? [] : plain.unknown;
    const canReturn = dialect.inserting.hasReturning(session.db) && !table.refusesReturning;
    if ((!canReturn && unknown.length > 0) || table.engineWithoutRollback) return 'needs rows';
    const returning = canReturn ? ` RETURNING ${columnList(unknown) || '1'}` : '';
    try {
      const stored = await transact(session, () => session.convertedRows(plain.takeStatement() + returning));
      for (const row of stored) dialect.reading.parseRow?.(table, row);
      // If a trigger has diverted some rows, it is not known which came back.
      return stored.length === page.length ? stored : Array<ResultRow>(page.length).fill({});
    } catch (error) {
      if (this.mayBeFaultOfRow(error)) return 'refused';
      throw rejected(page.open()[0] as Row, error);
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
        `${this.statement(table, rows)} RETURNING ${this.reader.selectList(table, unknown)}`,
      );
      // If a trigger has diverted some rows, it is not known which came back.
      if (stored.length === rows.length)
        rows.forEach((row, index) => this.reader.store(row, stored[index] as ResultRow));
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
      return this.reader.readBack(table, rows, unknown);
    const ids = (await dialect.inserting.generatedIds?.(session, insertId, rows.length)) ?? [];
    const isAllThatIsNeeded = [...unknown, ...this.reader.wanted(table)].every(
      (column) => column === counter,
    );
    ids.forEach((id, index) => {
      const row = rows[index] as Row;
      row.literals?.set(counter, id);
      if (isAllThatIsNeeded)
        [row.stored, row.exact] = [{ [counter.name]: integerOrDigits(id) }, new Map([[counter, id]])];
    });
    if (!isAllThatIsNeeded) await this.reader.readBack(table, rows, unknown);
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
      await this.reader.readBack(table, some);
      if (!this.options.allowsDangling) await this.reader.checkReferences(table, some);
    }
  }
}
