import type { Table } from '../schema/table';
import { type Digest, DigestBag, digesterOf, DigestList } from './row-digests';
import type { ImageRow, TableImage } from './table-image';

/** An insert has only `after`, a delete only `before`. */
export type RowDifference = { before: ImageRow; after?: ImageRow } | { before?: undefined; after: ImageRow };

/** What became of rows, in a form that says nothing of what they were before. */
export interface Outcomes {
  /** Of rows that were inserted, or as they are after an update. */
  writtenRows: DigestList;
  deletedKeys: DigestList;
}

export interface TableDifference {
  table: Table;
  counts: { inserted: number; updated: number; deleted: number };
  /** All of them, or some if the comparison had a limit. */
  rows: RowDifference[];
  outcomes: Outcomes;
}

/** What tells a row from the others across an update. Without a key that is all of it, so it is never updated. */
function identifierOf(table: Table): (row: ImageRow) => Digest {
  const digestKey = digesterOf(table, table.key);
  const positions = table.key.map((column) => table.columns.indexOf(column));
  // SQLite lets any number of rows have null for a primary key.
  return ({ values, digest }) =>
    positions.length === 0 || positions.some((index) => values[index] === null) ? digest : digestKey(values);
}

/** Compares a table's rows, as they are read, with an earlier image. It holds on to no row that is unchanged. */
export class TableComparison {
  private readonly earlierRows: DigestBag;
  private readonly excusedRows: DigestBag;
  private readonly identify: (row: ImageRow) => Digest;
  private readonly outcomes: Outcomes = { writtenRows: new DigestList(), deletedKeys: new DigestList() };
  private readonly writtenKeys = new DigestList();
  private readonly excusedKeys = new DigestList();
  private readonly written: { key: Digest; after: ImageRow; before?: ImageRow }[] = [];

  /** `excused` outcomes are no differences. Of the others, up to `limit` writes and as many deletes are listed. */
  constructor(
    private readonly table: Table,
    private readonly earlier: TableImage,
    private readonly excused: readonly Outcomes[],
    private readonly limit: number,
  ) {
    this.earlierRows = new DigestBag(earlier.digests);
    this.excusedRows = new DigestBag(excused.map(({ writtenRows }) => writtenRows.all));
    this.identify = identifierOf(table);
  }

  see(row: ImageRow): void {
    if (this.earlierRows.take(row.digest)) return;
    const key = this.identify(row);
    if (this.excusedRows.take(row.digest)) return void this.excusedKeys.push(key);
    this.writtenKeys.push(key);
    this.outcomes.writtenRows.push(row.digest);
    if (this.written.length < this.limit) this.written.push({ key, after: row });
  }

  /** After the last row. Each earlier row that was not seen has been updated, if its key was, or else deleted. */
  finish(): TableDifference | undefined {
    const { table, earlier, outcomes } = this;
    const identify = identifierOf(earlier.table);
    const writtenKeys = new DigestBag([this.writtenKeys.all]);
    const excusedKeys = new DigestBag([
      this.excusedKeys.all,
      ...this.excused.map(({ deletedKeys }) => deletedKeys.all),
    ]);
    const listed = new Map(this.written.map((write) => [write.key, write]));
    const deletes: RowDifference[] = [];
    let updated = 0;
    for (const before of earlier.rowsWhere((digest) => this.earlierRows.take(digest))) {
      const key = identify(before);
      if (writtenKeys.take(key)) {
        updated++;
        const write = listed.get(key);
        if (write) write.before = before;
      } else if (!excusedKeys.take(key)) {
        outcomes.deletedKeys.push(key);
        if (deletes.length < this.limit) deletes.push({ before });
      }
    }
    const rows = [...deletes, ...this.written];
    const counts = {
      inserted: this.writtenKeys.length - updated,
      updated,
      deleted: outcomes.deletedKeys.length,
    };
    return this.writtenKeys.length + counts.deleted > 0 ? { table, counts, rows, outcomes } : undefined;
  }
}
