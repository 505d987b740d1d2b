import type { InstanceState } from '../instance/state';
import type { Catalogue, Table } from '../schema/catalogue';
import { isModel } from '../sequelize/argument-checks';
import { selectTables, type TableSelector } from '../session/model-tables';
import { matchesAny } from '../support/patterns';

/** The `ignore` option. Its tables need not exist yet, so it is resolved against each new catalogue. */
export class IgnoreList {
  private resolved: { catalogue: Catalogue; tables: Set<Table> } | undefined;

  constructor(
    private readonly instance: InstanceState,
    private readonly entries: readonly TableSelector[] = [],
  ) {}

  has(catalogue: Catalogue, table: Table): boolean {
    if (this.entries.length === 0) return false;
    if (this.resolved?.catalogue !== catalogue)
      this.resolved = { catalogue, tables: new Set(selectTables(this.instance, catalogue, this.entries)) };
    return this.resolved.tables.has(table);
  }

  /** For what the catalogue does not list, such as a view. */
  hasName(name: string): boolean {
    return this.entries.some(
      (entry) => (isModel(entry) ? entry.getTableName() : entry) === name || matchesAny(entry, name),
    );
  }
}
