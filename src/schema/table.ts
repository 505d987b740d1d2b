import type { WriteEvent } from '../sql/scan-code';

/** What a type means for reading and writing values. `any` is a SQLite column with no declared type. */
export type ValueKind =
  | 'text'
  | 'integer'
  | 'decimal'
  | 'float'
  | 'boolean'
  | 'bit'
  | 'binary'
  | 'json'
  | 'date'
  | 'time'
  | 'timestamp'
  | 'array'
  | 'any'
  | 'other';

export interface ValueType {
  kind: ValueKind;
  /** As the database spells it. */
  type: string;
  /** A timestamp that is an instant, rather than a reading of a wall clock. */
  zoned?: boolean;
  element?: ValueType;
  /** MySQL: a binary type that also takes GeoJSON. */
  isGeometry?: boolean;
}

export interface Column extends ValueType {
  name: string;
  /** The quoted name. */
  sql: string;
  nullable: boolean;
  defaultSql?: string | undefined;
  /** Computed from other columns, and so never written. */
  generated: boolean;
  /** Numbered by the database: the sequence's quoted name on PostgreSQL, elsewhere the column's. */
  counter?: string | undefined;
  /** MariaDB: the quoted name of the sequence that its default draws from. */
  sequence?: string | undefined;
  /** MySQL 8: the reference system of a geometry. */
  srid?: number | undefined;
  /** `GENERATED ALWAYS AS IDENTITY`. */
  alwaysIdentity?: boolean;
  /** MySQL: an insert that names no columns has no value for it. */
  invisible?: boolean;
  /** MySQL: set for the columns that hold characters. */
  collation?: string | undefined;
  /** MySQL's `ON UPDATE CURRENT_TIMESTAMP`. */
  stampsOnUpdate?: boolean;
}

export type ReferentialAction = 'cascade' | 'set null' | 'set default' | 'restrict';

export interface ForeignKey {
  child: Table;
  columns: Column[];
  parent: Table;
  references: Column[];
  onDelete: ReferentialAction;
  onUpdate: ReferentialAction;
  /** MySQL: the name of the child's index that it uses. */
  index?: string | undefined;
}

/** A trigger or rule of the app's. */
export interface Trigger {
  name: string;
  events: WriteEvent[];
  /** The code that it runs. Undefined where this role may not see it. */
  body: string | undefined;
  /** SQLite: the `CREATE` statement. PostgreSQL: the `ALTER TABLE` action that enables it. */
  sql: string;
}

/** Where rows are stored: a plain table, or one partition. */
export interface Relation {
  schema: string;
  name: string;
  /** The qualified, quoted name. */
  sql: string;
  /** PostgreSQL's oid, which tells a table from a later one of the same name. */
  identity?: string;
  triggers: Trigger[];
}

export interface Table extends Relation {
  /** The name as users write it: qualified only outside the default schema. */
  label: string;
  /** What stands after `FROM` to reach this table's rows, and not those of tables that inherit from it. */
  from: string;
  columns: Column[];
  /** The columns that identify a row: the primary key, or a unique index over required columns. May be empty. */
  key: Column[];
  hasPrimaryKey: boolean;
  uniques: Column[][];
  /** Has a unique index that is more than a list of columns. */
  hasComplexUnique: boolean;
  /** MariaDB keeps a unique index over long values as a hash, by which it cannot look a row up. */
  hasHashedUnique?: boolean;
  foreignKeys: ForeignKey[];
  referencedBy: ForeignKey[];
  partitions: Relation[];
  /** A trigger, rule or policy may turn a delete into something else. */
  mayResistDeletes: boolean;
  /** Checks and policies, which may call functions. */
  expressions?: string[];
  /** A system-versioned table, which keeps every row that it has held. */
  keepsHistory?: boolean;
  /** MySQL: the table's engine, if that has no transactions. A rollback leaves what was written to it. */
  engineWithoutRollback?: string | undefined;
  /** What tells this table from one that has taken its place. Only `mayBeReplaced` of its dialect can read it. */
  generation?: unknown;
  /** Row security is on, if perhaps not for this role. */
  hasPolicies?: boolean;
  /** Row security applies to this role, so the table may hold rows that a query does not show. */
  hidesRows?: boolean;
  /** PostgreSQL: what this role may not do to the whole table. */
  denied?: ('SELECT' | 'UPDATE' | 'DELETE' | 'TRUNCATE')[];
  /** Rules or privileges forbid asking a write which rows it touched. */
  refusesReturning?: boolean;
  /** Not the app's to empty or dump: an extension's table, or one in another MySQL database. */
  external?: boolean;
  /** SQLite: a name that reaches the rowid, if the table has one. */
  rowid?: string | undefined;
  /** SQLite: a constraint or trigger may replace rows although the statement does not say so. */
  mayReplace?: boolean;
  /** SQLite: a constraint or trigger may fail a statement, and keep the rows that it has written so far. */
  mayFailPartly?: boolean;
  /** SQLite: the terms of each unique index, as SQL. */
  uniqueTerms?: { sql: string; collation: string }[][];
  /** PostgreSQL: a sum that changes when a foreign key or trigger is added to the table. */
  triggerChecksum?: string;
}

/** Everything that this package creates in a database starts with this. */
export const OWN_PREFIX = 'sequelize_tidy';

export function referentialAction(rule: string): ReferentialAction {
  const action = rule.toLowerCase();
  return action === 'cascade' || action === 'set null' || action === 'set default' ? action : 'restrict';
}

export function findColumn(table: Pick<Table, 'columns'>, name: string): Column | undefined {
  return (
    table.columns.find((column) => column.name === name) ??
    table.columns.find((column) => column.name.toLowerCase() === name.toLowerCase())
  );
}

/** Whether the database draws the column's values from something that given values have to move on. */
export const isNumbered = ({ counter, sequence }: Column): boolean => (counter ?? sequence) !== undefined;

export const withPartitions = (table: Table): Relation[] => [table, ...table.partitions];

export const writableColumns = (table: Table): Column[] =>
  table.columns.filter((column) => !column.generated);

/** The columns that tell a table's rows apart as far as they can be: its key, or else all. */
export const identifyingColumns = (table: Table): Column[] =>
  table.key.length > 0 ? table.key : writableColumns(table);

export const columnList = (columns: readonly Column[]): string => columns.map(({ sql }) => sql).join(', ');

export const sameColumns = (a: readonly Column[], b: readonly Column[]): boolean =>
  a.length === b.length && a.every((column, index) => column.sql === b[index]?.sql);

/** Row security, or the lack of `SELECT`, may keep this role from seeing all of its rows. */
export const mayHaveUnseenRows = ({ hidesRows, denied }: Table): boolean =>
  hidesRows === true || denied?.includes('SELECT') === true;
