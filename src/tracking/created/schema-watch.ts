import { Copies } from '../../sql/copies';
import { Rebuilds, schemaChanges, TemporaryTables } from '../../sql/schema-changes';
import type { Statement, TableName } from '../../sql/statements';
import { actsOnDelete, reachedFrom, type Bookkeeper } from './bookkeeper';
import type { CreatedRow, Records, Shelf } from './records';

/** Follows what migrations and `sync` do to tables that hold created rows. */
export class SchemaWatch {
  readonly rebuilds = new Rebuilds();
  readonly temporary = new TemporaryTables();
  private readonly copies = new Copies<CreatedRow[]>();

  constructor(private readonly records: Records) {}

  noteInsert(statement: Statement, rows: CreatedRow[]): void {
    this.copies.follow(statement, rows.length > 0 ? rows : undefined);
  }

  /** Lets go of copies that have been removed. */
  prune(): void {
    this.copies.retain((rows) => rows.some(isRecorded));
  }

  /** Call after the statement has run. */
  async follow(
    statement: Statement,
    keeper: Bookkeeper,
    shelvesNamed: (name: TableName) => Shelf[],
  ): Promise<void> {
    const { records } = this;
    if (statement.kind === 'truncate') return keeper.forgetMissingOn(records.occupied);
    for (const { source, notes } of this.copies.follow(statement)) {
      for (const rows of notes.map((batch) => batch.filter(isRecorded))) {
        if (rows[0])
          keeper.giveUp(
            rows[0].shelf.table,
            rows,
            `they were copied from "${source}", which was then dropped or renamed`,
          );
      }
    }
    if (this.temporary.follow(statement)) return;
    for (const change of schemaChanges(statement)) {
      if (change.action !== 'drop' && change.action !== 'rename') continue;
      const shelves = shelvesNamed(change.table);
      const isStep = this.rebuilds.isStep(change);
      if (change.action === 'rename') {
        for (const shelf of isStep ? [] : shelves) {
          keeper.note(
            shelf.table,
            records.rename(shelf, { schema: change.to.schema ?? shelf.name.schema, name: change.to.name }),
          );
        }
        continue;
      }
      if (!isStep) for (const shelf of shelves) keeper.drop(shelf.table, shelf.rows);
      // SQLite deletes a table's rows before it drops it, and that cascades.
      const children = shelves.flatMap(({ table }) =>
        [...reachedFrom(table, actsOnDelete)].map(({ sql }) => sql),
      );
      await keeper.forgetMissingOn(
        records.occupied.filter((shelf) => !shelves.includes(shelf) && children.includes(shelf.table.sql)),
      );
    }
  }
}

const isRecorded = (row: CreatedRow): boolean => row.layers.some((layer) => layer.has(row));
