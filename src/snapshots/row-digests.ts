import { hash } from 'node:crypto';
import type { Column, Table } from '../schema/table';
import type { Exact } from '../schema/values';

/** 52 bits of a hash, which a number holds exactly. */
export type Digest = number;

export type Digester = (row: readonly Exact[]) => Digest;

/**
 * Digests some of a table's columns. They go by name and nulls do not count, so a row keeps its digest when
 * columns are reordered, or when an empty one is added or dropped.
 */
export function digesterOf(table: Table, columns: readonly Column[]): Digester {
  const parts = columns
    .toSorted((a, b) => (a.name < b.name ? -1 : 1))
    .map((column) => ({ name: JSON.stringify(column.name), index: table.columns.indexOf(column) }));
  return (row) => {
    let text = '';
    for (const { name, index } of parts) {
      const exact = row[index] ?? null;
      if (exact !== null) text += `${name}${exact.length}:${exact}`;
    }
    return parseInt(hash('sha256', text).slice(0, 13), 16);
  };
}

/** A growing list outside the heap, where a million numbers would make the collector leave several times as much garbage. */
export class DigestList {
  length = 0;
  private store = new Float64Array(8);

  push(digest: Digest): void {
    if (this.length === this.store.length) {
      const larger = new Float64Array(this.length * 2);
      larger.set(this.store);
      this.store = larger;
    }
    this.store[this.length++] = digest;
  }

  get all(): Float64Array {
    return this.store.subarray(0, this.length);
  }
}

/** Digests that can each be taken as often as they were put in. A `Map` would need several times the memory. */
export class DigestBag {
  private readonly sorted: Float64Array;
  /** At the first position of each digest: how many of its copies are gone. */
  private readonly taken: Uint32Array;

  constructor(lists: readonly Float64Array[]) {
    this.sorted = new Float64Array(lists.reduce((sum, { length }) => sum + length, 0));
    let offset = 0;
    for (const list of lists) {
      this.sorted.set(list, offset);
      offset += list.length;
    }
    this.sorted.sort();
    this.taken = new Uint32Array(offset);
  }

  /** False if none is left. */
  take(digest: Digest): boolean {
    const { sorted, taken } = this;
    let low = 0;
    for (let high = sorted.length; low < high;) {
      const middle = (low + high) >>> 1;
      if ((sorted[middle] as Digest) < digest) low = middle + 1;
      else high = middle;
    }
    const gone = taken[low] ?? 0;
    if (sorted[low + gone] !== digest) return false;
    taken[low] = gone + 1;
    return true;
  }
}
