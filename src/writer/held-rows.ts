import { getHeapStatistics } from 'node:v8';
import { type Row, rowError } from './rows';

/** About the most that a row, each of its values, and a reference that waits take while they are written. */
const [BYTES_PER_ROW, BYTES_PER_VALUE, BYTES_PER_REFERENCE] = [1500, 400, 800];
/** What V8 keeps for new objects, and what an app takes before it loads anything. */
const BYTES_TAKEN = 96 * 2 ** 20;

/** Adds up the room that rows will need, to refuse a load that would kill the process. */
export class HeldRows {
  private readonly heap = getHeapStatistics().heap_size_limit;
  /** A quarter is left for the parsed files. */
  private readonly room = 0.75 * Math.max(this.heap - BYTES_TAKEN, this.heap / 4);
  bytes = 0;

  /** `reason` says why they are held at once, and how to write them so that they are not. */
  constructor(private readonly reason: string) {}

  add(row: Row, values = row.cells.size): void {
    this.take(row, BYTES_PER_ROW * (row.target.viaModel ? 2 : 1) + BYTES_PER_VALUE * values);
  }

  addReference(row: Row): void {
    this.take(row, BYTES_PER_REFERENCE);
  }

  private take(row: Row, bytes: number): void {
    this.bytes += bytes;
    if (this.bytes < this.room) return;
    throw rowError(
      row,
      'LIMIT_EXCEEDED',
      `the rows up to this one do not fit into Node's heap of ${Math.round(this.heap / 2 ** 20)} MB. ` +
        `${this.reason}, load the files in parts, or raise --max-old-space-size.`,
    );
  }
}
