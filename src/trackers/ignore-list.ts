import type { InstanceState } from '../instance/state';
import type { Catalogue, Table } from '../schema/catalogue';
import { isModel, tableSelectors } from '../sequelize/argument-checks';
import { selectTables, type TableSelector } from '../session/model-tables';
import { duration, flag } from '../support/options';
import { matchesAny } from '../support/patterns';
import type { CleanerOptions } from './cleaner';
import { type VerifyOptions, verifyRules } from './verifier';

/** The options of the trackers that undo rows one by one. */
export interface RowTrackerOptions extends CleanerOptions, VerifyOptions {
  /** Models, table names or patterns that are left alone. */
  ignore?: readonly TableSelector[];
  /** After cleaning, the touched tables' counters go on from their highest id. Unsafe beside parallel workers. */
  restartIds?: boolean;
}

export const rowTrackerRules = {
  ...verifyRules,
  ignore: tableSelectors,
  restartIds: flag,
  timeout: duration,
};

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
