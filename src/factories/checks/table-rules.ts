import type { TableConstraints } from '../../contracts/constraints';
import { type Column, findColumn, type Table } from '../../schema/table';
import type { DataType } from '../../sequelize/internals';
import type { Session } from '../../session/session';
import type { Syntax } from '../../sql/tokens';
import { getOrCreate, unique } from '../../support/collections';
import { type Uniqueness, uniquenessIn } from '../model-requirements';
import type { Limits } from '../values/limits';
import { typeFromSql } from '../values/sql-types';
import { INTEGER_BITS } from '../values/value-ranges';
import { call, columnsIn, type Condition, readCondition } from './conditions';
import { allOf, LimitFinder } from './derive-limits';
import { evaluate } from './evaluate';
import type { Operand } from './operands';
import { columnsSetBy } from './trigger-code';

export interface Check {
  /** The name and the SQL are missing where the check stands for a type's length, labels or range. */
  name?: string | undefined;
  sql?: string;
  condition: Condition;
  columns: Column[];
}

export interface Index {
  name: string | undefined;
  /** Of any other expression than `lower(x)` and `upper(x)`, each column counts as it is. */
  terms: { column: Column; ignoresCase: boolean }[];
  columns: Column[];
  where: { sql: string; condition: Condition } | undefined;
}

const constant = (value: string | number): Condition => ({ kind: 'constant', value });

/** A type's length, labels or range, as a check. */
function conditionOfType(
  column: Column,
  { key = '', options = {}, values = [] }: DataType,
): Condition | undefined {
  const own: Condition = { kind: 'column', column };
  const { length, precision, scale = 0, unsigned } = options;
  if (key === 'ENUM') return call('in', own, ...values.map(constant));
  if (/^(STRING|CHAR|BLOB)$/.test(key) && Number(length))
    return call('<=', call('length', own), constant(Number(length)));
  const bits = INTEGER_BITS[key];
  const end =
    bits && bits < 48
      ? 2 ** (unsigned ? bits : bits - 1)
      : key === 'DECIMAL' && precision
        ? 10 ** (precision - scale)
        : undefined;
  if (end)
    return call(
      'and',
      call('<', own, constant(end)),
      call(unsigned ? '>=' : '>', own, constant(unsigned ? 0 : -end)),
    );
  return unsigned ? call('>=', own, constant(0)) : undefined;
}

/** What a table asks of a new row. */
export class TableRules {
  readonly checks: Check[];
  readonly indexes: Index[];
  readonly types: Map<Column, DataType>;
  /** Those that may not be null, and that the table does not fill. */
  readonly required: Column[];
  readonly setByTriggers: Set<Column>;
  readonly foreignKeyColumns: Set<Column>;
  readonly hasJointKeys: boolean;
  private readonly defaults = new Map<Column, Condition>();

  constructor(
    readonly table: Table,
    { checks, uniques, types, triggers }: TableConstraints,
    private readonly syntax: Syntax,
  ) {
    const named = new Map(types.map((type) => [type.column, type]));
    this.types = new Map(
      table.columns.map((column) => {
        const { base = column.type, labels } = named.get(column.name) ?? {};
        // SQLite's INTEGER has 64 bits, and a column there needs no type.
        const sql =
          syntax === 'sqlite' ? base.replace(/^$|^ANY$/i, 'TEXT').replace(/^INTEGER$/i, 'BIGINT') : base;
        return [
          column,
          labels ? { key: 'ENUM', values: labels } : typeFromSql(column.kind === 'json' ? 'json' : sql),
        ];
      }),
    );
    this.checks = [
      ...[...this.types].flatMap(([column, type]) => {
        const condition = conditionOfType(column, type);
        return condition ? { condition, columns: [column] } : [];
      }),
      ...checks.map(({ name, sql, column }) => {
        const condition = readCondition(
          sql,
          syntax,
          table,
          column === undefined ? undefined : findColumn(table, column),
        );
        return { name, sql, condition, columns: columnsIn(condition) };
      }),
    ];
    this.indexes = uniques.map(({ name, terms: written, where }) => {
      const terms = written.flatMap((sql) =>
        columnsIn(readCondition(sql, syntax, table)).map((column) => ({
          column,
          ignoresCase: /\b(lower|upper)\s*\(/i.test(sql),
        })),
      );
      return {
        name,
        terms,
        columns: unique(terms.map(({ column }) => column)),
        where:
          where === undefined ? undefined : { sql: where, condition: readCondition(where, syntax, table) },
      };
    });
    this.required = table.columns.filter(
      ({ name, nullable, defaultSql, counter, generated }) =>
        (!nullable || named.get(name)?.isRequired) && defaultSql === undefined && !counter && !generated,
    );
    this.setByTriggers = new Set(triggers.flatMap((trigger) => columnsSetBy(trigger, table.columns, syntax)));
    this.hasJointKeys = table.foreignKeys.some(({ columns }) => columns.length > 1);
    this.foreignKeyColumns = new Set(table.foreignKeys.flatMap(({ columns }) => columns));
  }

  uniquenessOf(column: Column): Uniqueness | undefined {
    const own = this.indexes.filter(({ columns }) => columns.includes(column));
    return uniquenessIn(
      own.map(({ terms, where }) => ({ width: terms.length, isPartial: where !== undefined })),
    );
  }

  /** The ways in which a column can meet the checks, whatever the other columns hold. */
  limitsOf(column: Column): Limits[] {
    const finder = new LimitFinder(column, () => undefined);
    return allOf(this.checksOn([column]).map(({ condition }) => finder.find(condition)));
  }

  checksOn(columns: Column[]): Check[] {
    return this.checks.filter((check) => check.columns.some((column) => columns.includes(column)));
  }

  /** What the table gives a column that a row leaves out. */
  defaultOf(column: Column): Operand {
    const { defaultSql, generated } = column;
    if (defaultSql === undefined) return generated ? undefined : null;
    const condition = getOrCreate(this.defaults, column, () =>
      readCondition(defaultSql, this.syntax, this.table),
    );
    return evaluate(condition, () => undefined);
  }
}

/** A change to the schema brings new tables, and so new rules. */
const known = new WeakMap<Table, TableRules>();

/** A promise only where the database is asked. */
export function rulesOf(session: Session, table: Table): TableRules | Promise<TableRules> {
  const { constraints, syntax } = session.dialect;
  return (
    known.get(table) ??
    constraints(session, table).then((found) =>
      getOrCreate(known, table, () => new TableRules(table, found, syntax)),
    )
  );
}
