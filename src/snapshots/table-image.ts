import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { Table } from '../schema/table';
import type { Exact } from '../schema/values';
import type { Digest } from './row-digests';

/** A row, with a place for each column of its table. */
export interface ImageRow {
  table: Table;
  values: Exact[];
  /** If false, only the key's places are filled. */
  isWhole: boolean;
  digest: Digest;
}

interface StoredPage {
  digests: Float64Array;
  /** Compressed JSON, which lies outside the heap. */
  values: Buffer;
  isWhole: boolean;
}

/** The rows that one table held at one time: a digest and the key of each, and their values as far as there is room. */
export class TableImage {
  /** The memory that whole rows take. */
  valueBytes = 0;
  private readonly pages: StoredPage[] = [];

  constructor(
    readonly table: Table,
    private readonly roomForValues = 0,
  ) {}

  get digests(): Float64Array[] {
    return this.pages.map(({ digests }) => digests);
  }

  add(rows: readonly ImageRow[]): void {
    if (rows.length === 0) return;
    const { columns, key } = this.table;
    const isWhole = this.valueBytes < this.roomForValues;
    const isKey = columns.map((column) => key.includes(column));
    const kept = rows.map(({ values }) =>
      isWhole ? values : values.map((exact, index) => (isKey[index] ? exact : null)),
    );
    // Copied, because zlib's result is a view of a larger buffer.
    const values = Buffer.from(deflateRawSync(JSON.stringify(kept), { level: 1 }));
    if (isWhole) this.valueBytes += values.length;
    this.pages.push({ digests: Float64Array.from(rows, ({ digest }) => digest), values, isWhole });
  }

  /** Takes the wanted rows out of storage, and leaves the pages without any packed. */
  *rowsWhere(isWanted: (digest: Digest) => boolean): Iterable<ImageRow> {
    const { table } = this;
    for (const { digests, values, isWhole } of this.pages) {
      let unpacked: Exact[][] | undefined;
      for (const [index, digest] of digests.entries()) {
        if (!isWanted(digest)) continue;
        unpacked ??= JSON.parse(inflateRawSync(values).toString()) as Exact[][];
        yield { table, values: unpacked[index] as Exact[], isWhole, digest };
      }
    }
  }
}
