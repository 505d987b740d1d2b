import { insertClauses } from '../../sql/clauses';
import { Rebuilds, schemaChanges } from '../../sql/schema-changes';
import { readTableName, type Statement, type TableName } from '../../sql/statements';
import { getOrCreate } from '../../support/collections';
import { actsOnDelete, reachedFrom, type Bookkeeper } from './bookkeeper';
import type { CreatedRow, Records, Shelf } from './records';

/** Follows what migrations and `sync` do to tables that hold created rows. */
export class SchemaWatch {
  readonly rebuilds = new Rebuilds();
  private readonly temporary = new Set<string>();
  /** Rows made by `INSERT … SELECT`, by the name of the table that they came from. */
  private readonly copies = new Map<string, CreatedRow[][]>();

  constructor(private readonly records: Records) {}

  isTemporary({ name }: TableName): boolean {
    return this.temporary.has(name.toLowerCase());
  }

  noteInsert(statement: Statement, rows: CreatedRow[]): void {
    if (rows.length === 0 || insertClauses(statement).rows) return;
    statement.tokens.forEach(({ keyword }, index) => {
      if (keyword !== 'FROM' && keyword !== 'JOIN') return;
      const [{ name }] = readTableName(statement.tokens, index + 1, statement.syntax);
      getOrCreate(this.copies, name.toLowerCase(), () => []).push(rows);
    });
  }

  /** Lets go of copies that have been removed. */
  prune(): void {
    for (const [name, batches] of this.copies) if (!batches.flat().some(isRecorded)) this.copies.delete(name);
  }

  /** Call after the statement has run. */
  async follow(
    statement: Statement,
    keeper: Bookkeeper,
    shelvesNamed: (name: TableName) => Shelf[],
  ): Promise<void> {
    const { records } = this;
    if (statement.kind === 'truncate') return keeper.forgetMissingOn(records.occupied);
    for (const change of schemaChanges(statement)) {
      const name = change.table.name.toLowerCase();
      if (change.action === 'create' && change.temporary) this.temporary.add(name);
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
      this.adoptCopies(name, keeper);
      if (!this.temporary.delete(name) && !isStep)
        for (const shelf of shelves) keeper.drop(shelf.table, shelf.rows);
      // SQLite deletes a table's rows before it drops it, and that cascades.
      const children = shelves.flatMap(({ table }) =>
        [...reachedFrom(table, actsOnDelete)].map(({ sql }) => sql),
      );
      await keeper.forgetMissingOn(
        records.occupied.filter((shelf) => !shelves.includes(shelf) && children.includes(shelf.table.sql)),
      );
    }
  }

  /** Once their source is dropped, copied rows are all that is left of standing data. */
  private adoptCopies(source: string, keeper: Bookkeeper): void {
    for (const batch of this.copies.get(source) ?? []) {
      const rows = batch.filter(isRecorded);
      if (rows[0])
        keeper.giveUp(rows[0].shelf.table, rows, `they were copied from "${source}", which was then dropped`);
    }
    this.copies.delete(source);
  }
}

const isRecorded = (row: CreatedRow): boolean => row.layers.some((layer) => layer.has(row));
