import { type Column, identifyingColumns, type Table, writableColumns } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { byKeys } from '../by-key';
import { text } from '../values';
import { digest, type JournalObjects } from './definitions';
import { type Cell, cellsOf, imageOf, literalOf } from './row-images';

/** Why a table's rows cannot be put back. */
export type Loss = 'altered' | 'truncated' | 'too long';
export type Action = 'insert' | 'update' | 'delete' | Loss;

export const isLoss = (action: Action): action is Loss => !/^(insert|update|delete)$/.test(action);

/** The SQL for an entry's fields. */
interface EntryFields {
  run: string | number;
  cause?: string | undefined;
  step?: string;
  earlier?: string | undefined;
  later?: string | undefined;
}

/** Widening a column leaves its cells as they are. */
const shapeOf = (columns: Column[]): string =>
  digest(
    JSON.stringify(
      columns.map(({ name, kind, zoned, collation }) => [name, kind, zoned, collation?.split('_')[0]]),
    ),
  );

/** A table, and how its rows lie in the journal. */
export class WatchedTable {
  /** The key comes first, so that it can be found after other columns have come or gone. */
  readonly columns: Column[];
  /** In a table with no key, every column. */
  readonly key: Column[];
  readonly keyShape: string;
  /** Tells entries from before an `ALTER TABLE`. */
  readonly shape: string;

  constructor(
    readonly objects: JournalObjects,
    readonly table: Table,
    readonly token: string,
  ) {
    this.key = identifyingColumns(table);
    this.columns = [...this.key, ...writableColumns(table).filter((column) => !this.key.includes(column))];
    this.keyShape = shapeOf(this.key);
    this.shape = this.keyShape + shapeOf(this.columns);
  }

  get hasKey(): boolean {
    return this.table.key.length > 0;
  }

  /** Whether a row's key is enough to find the rows that point at it. */
  get isReferencedByKey(): boolean {
    return this.table.referencedBy.every(({ references }) =>
      references.every((column) => this.key.includes(column)),
    );
  }

  /** Writes an entry, or with `source` one for each of its rows. */
  log(action: Action, fields: EntryFields, source?: string): string {
    const texts = Object.entries({ token: this.token, name: this.table.label, shape: this.shape, action });
    const given = [
      ['id', 'UUID_SHORT()'],
      ...texts.map(([name, value]) => [name, text(value)]),
      ...Object.entries<EntryFields[keyof EntryFields]>({ ...fields }).filter(([, sql]) => sql !== undefined),
    ];
    const values = given.map(([, sql]) => sql).join(', ');
    return (
      `INSERT INTO ${this.objects.journal} (${given.map(([name]) => name).join(', ')}) ` +
      (source === undefined ? `VALUES (${values})` : `SELECT ${values} FROM ${source}`)
    );
  }

  literalsOf(keys: Cell[][]): string[][] {
    return keys.map((cells) => this.key.map((column, at) => literalOf(column, cells[at] ?? null)));
  }

  /** Reads and locks the rows with these keys. One that is too large to read has only its key. */
  async read(session: Session, keys: Cell[][], columns = this.columns): Promise<Cell[][]> {
    const { sql } = this.table;
    let rows: Cell[][] = [];
    for (const source of byKeys(this.table, this.literalsOf(keys))) {
      const found = await session.rows<{ image: Buffer }>(
        `SELECT COALESCE(${imageOf(columns, sql)}, ${imageOf(this.key, sql)}) AS image FROM ${source} FOR UPDATE`,
      );
      rows = rows.concat(found.map(({ image }) => cellsOf(image)));
    }
    return rows;
  }
}
