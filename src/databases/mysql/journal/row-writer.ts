import { type Column, OWN_PREFIX } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { chunk, groupBy } from '../../../support/collections';
import { insertStatement } from '../../shared/insert-statement';
import { deleteByKeys } from '../by-key';
import { errorNumberOf } from '../errors';
import { originalValue, RESTORING } from './definitions';
import { bytesLiteral, type Cell, identityOf, imageOf, literalOf, valueOf } from './row-images';
import { columnsSetByTriggers } from './triggers';
import type { WatchedTable } from './watched-table';

const DUPLICATE_KEY = 1062;
/** Bytes double as hex, and a statement must fit `max_allowed_packet`. */
const BYTES_AT_ONCE = 256 * 1024;

const COPIES_AT_ONCE = 1000;

const sizeOf = (row: Cell[]): number => row.reduce((sum, cell) => sum + (cell?.length ?? 0) + 16, 0);

/** Writes one table's rows back, from their cells. */
export class RowWriter {
  private readonly setByTriggers: Column[];

  constructor(
    private readonly session: Session,
    private readonly watched: WatchedTable,
  ) {
    this.setByTriggers = columnsSetByTriggers(watched);
  }

  /** In pieces, since a value may be as long as a whole statement. */
  private async assign(variable: string, cell: Buffer): Promise<void> {
    for (let at = 0; at < cell.length; at += BYTES_AT_ONCE) {
      const piece = bytesLiteral(cell.subarray(at, at + BYTES_AT_ONCE));
      await this.session.run(`SET ${variable} = ${at === 0 ? piece : `CONCAT(${variable}, ${piece})`}`);
    }
  }

  /** Runs a statement that writes one row, which the app's triggers must not change. */
  private async writeOne(row: Cell[], statement: (values: string[]) => string): Promise<void> {
    const { session, watched, setByTriggers } = this;
    const values: string[] = [];
    const originals = [`${RESTORING} = '${watched.token}'`];
    for (const [at, column] of watched.columns.entries()) {
      const cell = row[at] ?? null;
      const variable = cell && cell.length > BYTES_AT_ONCE ? `@${OWN_PREFIX}_long_${at}` : undefined;
      if (cell && variable) await this.assign(variable, cell);
      values.push(variable ? valueOf(column, variable) : literalOf(column, cell));
      if (setByTriggers.includes(column))
        originals.push(`${originalValue(setByTriggers.indexOf(column))} = ${variable ?? bytesLiteral(cell)}`);
    }
    if (setByTriggers.length > 0) await session.run(`SET ${originals.join(', ')}`);
    await session.run(statement(values));
  }

  async insert(rows: Cell[][]): Promise<void> {
    const { table, columns } = this.watched;
    // A key may be generated.
    const written = columns.filter(({ generated }) => !generated);
    const statement = (tuples: string[][]): string =>
      insertStatement(
        table,
        written,
        tuples.map((values) => values.filter((_, at) => !columns[at]?.generated)),
      );
    let [batch, size]: [string[][], number] = [[], 0];
    const flush = async (): Promise<void> => {
      if (batch.length > 0) await this.session.run(statement(batch));
      [batch, size] = [[], 0];
    };
    for (const row of rows) {
      if (this.setByTriggers.length > 0 || sizeOf(row) > BYTES_AT_ONCE) {
        await this.writeOne(row, (values) => statement([values]));
        continue;
      }
      batch.push(columns.map((column, at) => literalOf(column, row[at] ?? null)));
      if ((size += sizeOf(row)) > BYTES_AT_ONCE) await flush();
    }
    await flush();
  }

  /** False if another row holds one of its unique values for now. Naming every column keeps `ON UPDATE CURRENT_TIMESTAMP` out. */
  update(row: Cell[]): Promise<boolean> {
    const { table, columns, key } = this.watched;
    const statement = (values: string[]): string => {
      const pairs = columns.map(({ sql }, at) => `${sql} = ${values[at]}`);
      const assignments = pairs.filter((_, at) => !columns[at]?.generated);
      return `UPDATE ${table.sql} SET ${assignments.join(', ')} WHERE ${pairs.slice(0, key.length).join(' AND ')}`;
    };
    return this.writeOne(row, statement).then(
      () => true,
      (error: Error) => (errorNumberOf(error) === DUPLICATE_KEY ? false : Promise.reject(error)),
    );
  }

  delete(keys: Cell[][]): Promise<void> {
    const { session, watched } = this;
    return session.script(deleteByKeys(watched.table, watched.literalsOf(keys)));
  }

  /**
   * For a table with no key, where each delete is a scan: takes in one go the rows of which all copies are to go.
   * Returns the images of those, with how many it found of each.
   */
  async deleteAllCopies(rows: { key: Cell[]; surplus: number }[]): Promise<Map<string, number>> {
    const { session, watched } = this;
    const { sql } = watched.table;
    const image = imageOf(watched.columns, sql);
    const among = (images: string[]): string =>
      `${sql} WHERE ${image} IN (${images.map((one) => bytesLiteral(Buffer.from(one, 'latin1'))).join(', ')})`;
    const deleted = new Map<string, number>();
    for (const some of chunk(
      rows.filter(({ key }) => sizeOf(key) * COPIES_AT_ONCE < 4 * BYTES_AT_ONCE),
      COPIES_AT_ONCE,
    )) {
      const wanted = new Map(some.map(({ key, surplus }) => [identityOf(key), surplus]));
      const found = await session.rows<{ image: Buffer }>(
        `SELECT ${image} AS image FROM ${among([...wanted.keys()])}`,
      );
      const whole = [...groupBy(found, (row) => row.image.toString('latin1'))].filter(
        ([one, { length }]) => length <= (wanted.get(one) ?? 0),
      );
      if (whole.length === 0) continue;
      await session.run('SAVEPOINT tidy_copies');
      const { rowCount } = await session.run(`DELETE FROM ${among(whole.map(([one]) => one))}`);
      // Someone else has added a copy meanwhile.
      if (rowCount !== whole.flatMap(([, copies]) => copies).length)
        await session.run('ROLLBACK TO tidy_copies');
      else for (const [one, { length }] of whole) deleted.set(one, length);
    }
    return deleted;
  }

  /** For a table with no key. Returns how many it found. */
  async deleteCopies(row: Cell[], count: number): Promise<number> {
    const image = Buffer.from(identityOf(row), 'latin1');
    const { table, columns } = this.watched;
    const variable = `@${OWN_PREFIX}_long_0`;
    const isLong = sizeOf(row) > BYTES_AT_ONCE;
    if (isLong) await this.assign(variable, image);
    const sql = `DELETE FROM ${table.sql} WHERE ${imageOf(columns, table.sql)} = ${isLong ? variable : bytesLiteral(image)} LIMIT ${count}`;
    return (await this.session.run(sql)).rowCount;
  }
}
