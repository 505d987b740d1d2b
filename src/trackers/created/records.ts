import type { Dialect } from '../../contracts/dialect';
import type { CreatedKeys, Key } from '../../databases/shared/capture';
import type { OpenTransaction } from '../../instance/open-transactions';
import type { Catalogue } from '../../schema/catalogue';
import { identifyingColumns, type Table } from '../../schema/table';
import type { TableName } from '../../sql/statements';
import { getOrCreate } from '../../support/collections';

/** The rows that one `clean()`, `keep()` or `scope()` answers for. */
export type Layer = Set<CreatedRow>;

export interface CreatedRow {
  readonly tableRecords: TableRecords;
  /** The {@link Key} as JSON, which is compact and can be looked up. */
  key: string;
  readonly sequence: number;
  /** The layers that hold it while it exists, one or more for each tracker. */
  layers: readonly Layer[];
  readonly transaction: OpenTransaction | undefined;
}

export const keyOf = (row: CreatedRow): Key => JSON.parse(row.key) as Key;

const shapes = new WeakMap<Table, string>();

/** A recorded key finds its row only while the table is still keyed in the same way. */
export const shapeOf = (table: Table): string =>
  getOrCreate(
    shapes,
    table,
    () =>
      `${table.key.length}:${identifyingColumns(table)
        .map(({ sql }) => sql)
        .join()}`,
  );

/** The created rows of one table, by key. */
export class TableRecords {
  /** Several rows share a key only in a table that has none. */
  readonly byKey = new Map<string, CreatedRow[]>();
  name: TableName;
  /** The table when it was last known to hold the recorded rows. */
  seenAs: Table;

  /** `table` is as it was when the first row was recorded. */
  constructor(readonly table: Table) {
    this.name = { schema: table.schema, name: table.name };
    this.seenAs = table;
  }

  /** The table as it is now, if it is still there. */
  locate(catalogue: Catalogue): Table | undefined {
    const { identity } = this.table;
    return identity ? catalogue.withIdentity(identity) : catalogue.find(this.name);
  }

  mayBeReplacedBy(table: Table, { catalogue }: Dialect): boolean {
    return table !== this.seenAs && catalogue.mayBeReplaced(this.seenAs, table);
  }

  get rows(): CreatedRow[] {
    return [...this.byKey.values()].flat();
  }

  add(row: CreatedRow): void {
    const copies = this.byKey.get(row.key);
    if (!copies) this.byKey.set(row.key, [row]);
    else if (!copies.includes(row)) copies.push(row);
    for (const layer of row.layers) layer.add(row);
  }

  /** Whether the row was there. */
  remove(row: CreatedRow): boolean {
    const copies = this.byKey.get(row.key) ?? [];
    const index = copies.lastIndexOf(row);
    if (index >= 0) copies.splice(index, 1);
    if (copies.length === 0) this.byKey.delete(row.key);
    for (const layer of row.layers) layer.delete(row);
    return index >= 0;
  }
}

/** All rows created through one Sequelize instance. Trackers share it, so that no row is removed twice. What changes it returns a function that puts it back. */
export class Records {
  /** The labels of tables in which this test has created rows that are not recorded. */
  readonly incomplete = new Set<string>();
  private tables = new Map<string, TableRecords>();
  private sequence = 0;

  private static place({ schema, name }: TableName): string {
    return `${schema}.${name}`;
  }

  /** The table's records, if there are any. */
  ofTable(table: Table): TableRecords | undefined {
    const tableRecords = this.tables.get(table.identity ?? Records.place(table));
    return tableRecords && tableRecords.byKey.size > 0 && shapeOf(tableRecords.table) === shapeOf(table)
      ? tableRecords
      : undefined;
  }

  keysOf(table: Table): CreatedKeys {
    const found = this.ofTable(table);
    return {
      count: (table.key.length > 0 ? found?.byKey.size : found?.rows.length) ?? 0,
      has: (key) => found?.byKey.has(JSON.stringify(key)) ?? false,
      list: () => found?.rows.map(keyOf) ?? [],
    };
  }

  get nonEmpty(): TableRecords[] {
    return [...this.tables.values()].filter((tableRecords) => tableRecords.byKey.size > 0);
  }

  add(table: Table, keys: Key[], layers: Layer[], transaction: OpenTransaction | undefined): CreatedRow[] {
    const place = table.identity ?? Records.place(table);
    let tableRecords = this.tables.get(place);
    if (!tableRecords || shapeOf(tableRecords.table) !== shapeOf(table))
      this.tables.set(place, (tableRecords = new TableRecords(table)));

    return keys.map((key) => {
      const row = { tableRecords, key: JSON.stringify(key), sequence: this.sequence++, layers, transaction };
      tableRecords.add(row);
      return row;
    });
  }

  /** One recorded row for each of the keys, as far as there are any. */
  find(table: Table, keys: readonly Key[]): (CreatedRow | undefined)[] {
    const tableRecords = this.ofTable(table);
    const taken = new Map<string, number>();
    return keys.map((key) => {
      const text = JSON.stringify(key);
      const count = (taken.get(text) ?? 0) + 1;
      taken.set(text, count);
      return tableRecords?.byKey.get(text)?.at(-count);
    });
  }

  remove(rows: readonly (CreatedRow | undefined)[]): () => void {
    const removed = rows.filter((row): row is CreatedRow => row?.tableRecords.remove(row) ?? false);
    return () => removed.forEach((row) => row.tableRecords.add(row));
  }

  move(moves: readonly [CreatedRow, string][]): () => void {
    const earlier = moves.map(([row]): [CreatedRow, string] => [row, row.key]);
    const present = moves.filter(([row]) => row.tableRecords.remove(row));
    for (const [row, key] of moves) row.key = key;
    for (const [row] of present) row.tableRecords.add(row);
    return () => void this.move(earlier);
  }

  rename(tableRecords: TableRecords, name: TableName): () => void {
    const earlier = tableRecords.name;
    if (!tableRecords.table.identity) {
      this.tables.delete(Records.place(earlier));
      this.tables.set(Records.place(name), tableRecords);
    }
    tableRecords.name = name;
    return () => void this.rename(tableRecords, earlier);
  }
}
