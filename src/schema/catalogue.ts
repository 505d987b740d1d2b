import type { TableName } from '../sql/statements';
import { getOrCreate, unique } from '../support/collections';
import { once } from '../support/once';
import { type Column, findColumn, type ForeignKey, type Relation, type Table } from './table';

/** A table as a dialect reads it, with columns and tables still referred to by name. */
export interface TableDescription extends Omit<
  Table,
  'label' | 'key' | 'hasPrimaryKey' | 'uniques' | 'foreignKeys' | 'referencedBy'
> {
  primaryKey: string[];
  uniques: string[][];
  foreignKeys: (Pick<ForeignKey, 'onDelete' | 'onUpdate' | 'index'> & {
    columns: string[];
    parent: TableName;
    /** Empty stands for the parent's primary key. */
    references: string[];
  })[];
}

type RelationName = Pick<Relation, 'schema' | 'name' | 'identity'>;

/** A table that has not been looked into yet. A test uses few of a large schema's tables. */
export interface ListedTable {
  /** The table itself, then its partitions. */
  relations: RelationName[];
  /** What its foreign keys refer to. */
  parents(): TableName[];
  describe(): TableDescription;
}

/** For a table that is described already. */
export const listed = (description: TableDescription): ListedTable => ({
  relations: [description, ...description.partitions],
  parents: () => description.foreignKeys.map(({ parent }) => parent),
  describe: () => description,
});

const columnsNamed = (table: Pick<Table, 'columns'>, names: string[]): Column[] =>
  names.flatMap((name) => findColumn(table, name) ?? []);

/** The tables of a database, as the database itself describes them. Each is put together when it is first asked for. */
export class Catalogue {
  private readonly byName = new Map<string, { relation: RelationName; entry: ListedTable }[]>();
  private readonly byIdentity = new Map<string, ListedTable>();
  private readonly built = new Map<ListedTable, Table>();
  private readonly all = once(() => this.entries.map((entry) => this.tableOf(entry)));
  /** By the parent's name in lower case, so a list may hold the children of its namesakes too. */
  private readonly children = once(() => {
    const children = new Map<string, ListedTable[]>();
    for (const entry of this.entries)
      for (const { name } of entry.parents()) getOrCreate(children, name.toLowerCase(), () => []).push(entry);
    return children;
  });

  constructor(
    private readonly entries: ListedTable[],
    readonly defaultSchema: string,
    readonly version: string,
    /** The other schemas in which an unqualified name is sought. Undefined where there is no search path. */
    readonly searchPath?: string[],
  ) {
    for (const entry of entries) {
      for (const relation of entry.relations) {
        getOrCreate(this.byName, relation.name.toLowerCase(), () => []).push({ relation, entry });
        if (relation.identity) this.byIdentity.set(relation.identity, entry);
      }
    }
  }

  get tables(): Table[] {
    return this.all();
  }

  /** Whether a table can be told from a later one of the same name. */
  get hasIdentities(): boolean {
    return this.byIdentity.size > 0;
  }

  private tableOf(entry: ListedTable): Table {
    return getOrCreate(this.built, entry, () => this.build(entry.describe()));
  }

  private build({ primaryKey, foreignKeys: keys, ...description }: TableDescription): Table {
    const { schema, name } = description;
    const uniques = description.uniques.map((names) => columnsNamed(description, names));
    const required = uniques.find((columns) => columns.every((column) => !column.nullable));
    const foreignKeys = once(() => keys.flatMap((key) => this.link(table, key) ?? []));
    const referencedBy = once(() =>
      unique(this.children().get(name.toLowerCase()) ?? [])
        .flatMap((child) => this.tableOf(child).foreignKeys)
        .filter(({ parent }) => parent === table),
    );
    const table: Table = {
      ...description,
      label: schema === this.defaultSchema ? name : `${schema}.${name}`,
      key: primaryKey.length > 0 ? columnsNamed(description, primaryKey) : (required ?? []),
      hasPrimaryKey: primaryKey.length > 0,
      uniques,
      get foreignKeys() {
        return foreignKeys();
      },
      get referencedBy() {
        return referencedBy();
      },
    };
    return table;
  }

  private link(child: Table, key: TableDescription['foreignKeys'][number]): ForeignKey | undefined {
    // SQLite allows a foreign key to a table that does not exist.
    const parent = this.find(key.parent);
    if (!parent) return undefined;
    const { onDelete, onUpdate, index } = key;
    const columns = columnsNamed(child, key.columns);
    const references = key.references.length > 0 ? columnsNamed(parent, key.references) : parent.key;
    return references.length === columns.length
      ? { child, columns, parent, references, onDelete, onUpdate, index }
      : undefined;
  }

  /** Every table that a name may mean, in any schema if it gives none. A partition stands for its root. */
  candidates({ schema, name }: TableName): Table[] {
    const matches = (this.byName.get(name.toLowerCase()) ?? []).filter(
      ({ relation }) => schema === undefined || relation.schema.toLowerCase() === schema.toLowerCase(),
    );
    const exact = matches.filter(
      ({ relation }) => relation.name === name && (schema ?? relation.schema) === relation.schema,
    );
    return (exact.length > 0 ? exact : matches).map(({ entry }) => this.tableOf(entry));
  }

  /** The table of this name; with no schema, the one in the default schema. */
  find({ schema = this.defaultSchema, name }: TableName): Table | undefined {
    return this.candidates({ schema, name })[0];
  }

  /** The table that a statement most likely means. */
  likeliest(name: TableName): Table | undefined {
    return this.find(name) ?? (this.searchPath ? this.candidates(name)[0] : undefined);
  }

  /** The table that a user means by `name` or `schema.name`. */
  named(label: string): Table | undefined {
    const dot = label.indexOf('.');
    const names: TableName[] = [
      { name: label },
      ...(dot > 0 ? [{ schema: label.slice(0, dot), name: label.slice(dot + 1) }] : []),
    ];
    // Not by a partition's name: emptying or dumping that would reach all the others too.
    return names
      .flatMap((name) => this.find(name) ?? [])
      .find((table) => names.some(({ name }) => name.toLowerCase() === table.name.toLowerCase()));
  }

  withIdentity(identity: string): Table | undefined {
    const entry = this.byIdentity.get(identity);
    return entry && this.tableOf(entry);
  }
}
