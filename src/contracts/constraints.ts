import type { Table } from '../schema/table';
import type { SqlRunner } from './sql-runner';

export interface CheckConstraint {
  /** Undefined where SQLite was given none. */
  name: string | undefined;
  sql: string;
  /** For a domain's: the column that `VALUE` stands for. */
  column?: string | undefined;
}

export interface UniqueIndex {
  name: string | undefined;
  /** As SQL: columns, or expressions such as `lower(email)`. */
  terms: string[];
  /** The condition of a partial index. */
  where?: string | undefined;
}

/** What stands behind the name of a column's type. */
interface NamedType {
  column: string;
  /** The type beneath all domains. */
  base: string;
  isRequired: boolean;
  /** An enum's. */
  labels?: string[];
}

/** What a table asks of a new row, beyond what the catalogue has. Only factories need it. */
export interface TableConstraints {
  checks: CheckConstraint[];
  /** The primary key's too. */
  uniques: UniqueIndex[];
  types: NamedType[];
  /** Triggers that run before an insert, and so can fill a column. `body` is missing where it is not SQL. */
  triggers: { body?: string | undefined; arguments?: string }[];
}

export type ConstraintReader = (session: SqlRunner, table: Table) => Promise<TableConstraints>;
