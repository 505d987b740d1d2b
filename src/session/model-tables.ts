import { types } from 'node:util';
import type { Sequelize } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import { TidyError } from '../errors';
import type { Catalogue } from '../schema/catalogue';
import type { Table } from '../schema/table';
import { isModel } from '../sequelize/argument-checks';
import type { AnyModel } from '../sequelize/internals';
import { labelOf, readTableName, type TableName } from '../sql/statements';
import { tokenize } from '../sql/tokens';
import { unique } from '../support/collections';
import { matchesAny, patternOf } from '../support/patterns';
import { suggest } from '../support/suggest';
import type { Session } from './session';

/** A model, or the name of a table or model. */
export type ModelOrName = string | { getTableName(): unknown; name: string };

/** An entry of `ignore`, `except` or `tables`. A pattern is tried on each table's name, with and without its schema. */
export type TableSelector = ModelOrName | RegExp;

interface QuotesTables {
  queryGenerator: { quoteTable(table: unknown): string };
}

export const quotedTableOf = (model: AnyModel): string =>
  (model as unknown as QuotesTables).queryGenerator.quoteTable(model.getTableName());

/** Read back from Sequelize's own SQL, since what a model's `schema` means differs by dialect. */
export function tableNameOf({ syntax }: Dialect, model: AnyModel): TableName {
  return readTableName(tokenize(quotedTableOf(model), syntax), 0, syntax)[0];
}

export function tableOf(dialect: Dialect, catalogue: Catalogue, model: AnyModel): Table | undefined {
  const name = tableNameOf(dialect, model);
  const schemas =
    name.schema === undefined ? [catalogue.defaultSchema, ...(catalogue.searchPath ?? [])] : [name.schema];
  return schemas.map((schema) => catalogue.find({ ...name, schema })).find(Boolean);
}

/** Whether the model is of one partition, which the catalogue knows only as part of its table. */
export const isOfPartition = (model: AnyModel, { partitions }: Table): boolean =>
  partitions.some(({ name }) => name === model.tableName);

const modelNamed = (db: Sequelize, name: string): AnyModel | undefined =>
  Object.hasOwn(db.models, name) ? db.models[name] : undefined;

export function resolveTable(
  db: Sequelize,
  dialect: Dialect,
  catalogue: Catalogue,
  entry: ModelOrName,
): Table | undefined {
  const named = typeof entry === 'string' ? catalogue.named(entry) : undefined;
  const model = typeof entry === 'string' ? modelNamed(db, entry) : (entry as AnyModel);
  const mapped = model?.sequelize ? tableOf(dialect, catalogue, model) : undefined;
  return named ?? (model && mapped && !isOfPartition(model, mapped) ? mapped : undefined);
}

/** As {@link resolveTable}, where a misspelt name must not pass. */
export function requireTable(
  session: Session,
  catalogue: Catalogue,
  entry: ModelOrName,
  option: string,
): Table {
  const table = resolveTable(session.db, session.dialect, catalogue, entry);
  if (table) return table;
  const name = typeof entry === 'string' ? entry : entry.name;
  throw new TidyError(
    'UNKNOWN_TARGET',
    `${option} names "${name}", which is no table here.${suggest(
      name,
      catalogue.tables.map(({ label }) => label),
    )}`,
  );
}

/** The tables that these entries mean. Patterns are tried on `candidates`. */
export function selectTables(
  { db, dialect }: Pick<Session, 'db' | 'dialect'>,
  catalogue: Catalogue,
  entries: readonly TableSelector[],
  candidates?: Table[],
): Table[] {
  const meantBy = (entry: TableSelector): Table | Table[] =>
    (types.isRegExp(entry) ? undefined : resolveTable(db, dialect, catalogue, entry)) ??
    (patternOf(entry)
      ? (candidates ?? catalogue.tables).filter(({ label, name }) => matchesAny(entry, label, name))
      : []);
  return unique(entries.flatMap(meantBy));
}

/** The names of the tables of the models that these entries are, or name. */
export function modelTablesAmong(
  db: Sequelize,
  entries: readonly TableSelector[],
  nameOf: (model: AnyModel) => TableName,
): string[] {
  return entries
    .map((entry) => (typeof entry === 'string' ? modelNamed(db, entry) : entry))
    .flatMap((model) => (isModel(model) && model.sequelize ? labelOf(nameOf(model)) : []));
}

/**
 * As {@link selectTables}, for what no catalogue lists. A name or a pattern means it with or without its schema.
 * `modelTables` come from {@link modelTablesAmong}, and mean it only in full.
 */
export function selectsName(
  entries: readonly TableSelector[],
  name: TableName,
  modelTables: string[] = [],
): boolean {
  const label = labelOf(name);
  const means = (entry: TableSelector): boolean =>
    entry === label || entry === name.name || matchesAny(entry, label, name.name);
  return modelTables.includes(label) || entries.some(means);
}

/** As {@link selectTables}, where an entry that means no table must not pass. */
export function requireTables(
  session: Session,
  catalogue: Catalogue,
  entries: readonly TableSelector[],
  option: string,
  candidates?: Table[],
): Table[] {
  const meantBy = (entry: TableSelector): Table | Table[] => {
    const pattern = patternOf(entry);
    if (!pattern) return requireTable(session, catalogue, entry as ModelOrName, option);
    const tables = selectTables(session, catalogue, [entry], candidates);
    if (tables.length > 0) return tables;
    throw new TidyError('UNKNOWN_TARGET', `${option} has ${String(pattern)}, which matches no table here.`);
  };
  return unique(entries.flatMap(meantBy));
}
