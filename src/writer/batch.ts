import type { Row } from './rows';

// Well inside every database's limit on the size of a statement; MySQL's is the lowest, at 4 MB by old defaults.
const MOST_ROWS = 1000;
export const MOST_CHARACTERS = 1_000_000;

/** The rows that wait to go in with one statement. Only rows of one `kind` can. */
export class Batch {
  readonly rows: Row[] = [];
  kind: string | undefined;
  private characters = 0;

  fits(kind: string, characters: number): boolean {
    return (
      kind === this.kind && this.rows.length < MOST_ROWS && this.characters + characters < MOST_CHARACTERS
    );
  }

  add(rows: Row[], kind: string, characters: number): void {
    for (const row of rows) {
      row.state = 'batched';
      this.rows.push(row);
    }
    this.kind = kind;
    this.characters += characters;
  }
}
