import { messageOf } from '../errors';
import type { Column } from '../schema/table';
import type { Session } from '../session/session';
import { updateRows } from '../session/update-statement';
import { groupBy } from '../support/collections';
import { conditionOf, type LinkResolver } from './link-resolver';
import { markSaved, type ModelLifecycle } from './model-lifecycle';
import { equalTo, lookupColumnsOf, type RowReader } from './row-reader';
import { type ExistingChildLink, type Row, rowError } from './rows';

/** Sets the references that take an update: those that close a cycle, and those of existing rows. */
export class LateLinks {
  constructor(
    private readonly session: Session,
    private readonly lifecycle: ModelLifecycle,
    private readonly reader: RowReader,
    private readonly links: LinkResolver,
  ) {}

  async closeCycles(rows: Row[]): Promise<void> {
    const { reader, lifecycle } = this;
    for (const row of rows) {
      const { deferred = [], target } = row;
      for (const link of row.links)
        if (deferred.includes(link.column))
          lifecycle.set(row, link.column, await this.links.cellFor(row, link));
      const literals = lifecycle.literals(row);
      const lookupColumns = lookupColumnsOf(row) ?? target.table.key;
      const key = reader.tupleOf(row, lookupColumns);
      const values = deferred.map((column): [Column, string] => [column, literals.get(column) ?? 'NULL']);
      await this.update(
        row,
        updateRows(
          target.table,
          values,
          equalTo(lookupColumns.map((column, index) => [column, key[index] ?? 'NULL'])),
        ),
      );
    }
    for (const [table, some] of groupBy(rows, ({ target }) => target.table))
      await reader.readBack(table, some);
    for (const row of rows) {
      lifecycle.absorb(row);
      if (row.instance) markSaved(row.instance);
    }
  }

  async adopt({ child, link, owner }: ExistingChildLink): Promise<void> {
    if (owner.state === 'skipped') return;
    await this.links.search(owner, child, link.column);
    const { sql = 'NULL' } = await this.links.cellFor(owner, link);
    await this.update(owner, updateRows(child.target.table, [[link.column, sql]], conditionOf(child)));
  }

  private async update(row: Row, sql: string): Promise<void> {
    await this.session.run(sql).catch((error: unknown) => {
      throw rowError(
        row,
        'ROW_REJECTED',
        `the database refused one of its references: ${messageOf(error)}.`,
        error,
      );
    });
  }
}
