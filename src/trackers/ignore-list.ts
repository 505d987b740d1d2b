import { types } from 'node:util';
import type { Catalogue } from '../schema/catalogue';
import type { Table } from '../schema/table';
import {
  modelTablesAmong,
  selectsName,
  selectTables,
  tableNameOf,
  type TableSelector,
} from '../session/model-tables';
import type { Session } from '../session/session';
import type { TableName } from '../sql/statements';

/** The `ignore` option. Its tables need not exist yet, so it is resolved against each new catalogue. */
export class IgnoreList {
  private resolved: { catalogue: Catalogue; tables: Set<Table> } | undefined;

  constructor(
    private readonly instance: Pick<Session, 'db' | 'dialect'>,
    private readonly entries: readonly TableSelector[] = [],
  ) {}

  has(catalogue: Catalogue, table: Table): boolean {
    if (this.entries.length === 0) return false;
    if (this.resolved?.catalogue !== catalogue)
      this.resolved = { catalogue, tables: new Set(selectTables(this.instance, catalogue, this.entries)) };
    return this.resolved.tables.has(table);
  }

  /** For what the catalogue does not list, such as a view. */
  hasName(name: TableName): boolean {
    return selectsName(this.entries, name, this.modelTables);
  }

  /** The entries as text, which another process can read without the models. */
  get written(): string[] {
    const asText = this.entries.flatMap((entry) =>
      typeof entry === 'string' || types.isRegExp(entry) ? String(entry) : [],
    );
    return [...asText, ...this.modelTables];
  }

  private get modelTables(): string[] {
    const { db, dialect } = this.instance;
    return modelTablesAmong(db, this.entries, (model) => tableNameOf(dialect, model));
  }
}
