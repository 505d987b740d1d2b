import type { Sequelize } from 'sequelize';
import { databaseOf } from '../databases';
import type { LoadOptions } from '../fixtures/options';
import { planRows } from '../fixtures/plan/planner';
import type { Document } from '../fixtures/read/documents';
import { readRecords } from '../fixtures/shapes';
import { Catalogue, listed, type TableDescription } from '../schema/catalogue';
import { type AnyModel, modelInternals } from '../sequelize/internals';
import { tableNameOf } from '../session/model-tables';
import { ModelLifecycle } from '../writer/model-lifecycle';
import { valueTypeOf } from '../writer/model-types';
import { Targets } from '../writer/targets';

function describe(db: Sequelize, model: AnyModel, defaultSchema: string): TableDescription {
  const dialect = databaseOf(db);
  const { schema = defaultSchema, name } = tableNameOf(dialect, model);
  const attributes = Object.values(modelInternals(model).tableAttributes);
  const sql = dialect.values.quote(name);
  return {
    schema,
    name,
    sql,
    from: sql,
    uniques: [],
    foreignKeys: [],
    partitions: [],
    triggers: [],
    hasComplexUnique: false,
    mayResistDeletes: false,
    primaryKey: attributes.filter(({ primaryKey }) => primaryKey).map(({ field }) => field),
    columns: attributes.map(({ field, type, allowNull }) => ({
      ...valueTypeOf(type),
      name: field,
      sql: dialect.values.quote(field),
      nullable: allowNull !== false,
      generated: false,
    })),
  };
}

/** Checks fixtures against the tables that the models would make, for a database that cannot take a `DROP` back. */
export async function checkAgainstModels(
  db: Sequelize,
  current: Catalogue,
  documents: Document[],
  options: LoadOptions,
): Promise<void> {
  const described = Object.values(db.models).map((model) => describe(db, model, current.defaultSchema));
  const others = current.tables
    .filter((table) => !described.some(({ schema, name }) => schema === table.schema && name === table.name))
    .map((table) => ({
      ...table,
      primaryKey: table.key.map(({ name }) => name),
      uniques: [],
      foreignKeys: [],
    }));
  const targets = new Targets(
    db,
    databaseOf(db),
    new Catalogue([...described, ...others].map(listed), current.defaultSchema, ''),
    options.models,
  );
  const lifecycle = new ModelLifecycle(db, {});
  for (const planned of planRows(readRecords(documents, targets, options).records, targets, options).rows) {
    for (const row of planned.kind === 'row' ? [planned] : planned.open()) {
      // A hook may supply what validation asks for, and must not run twice.
      if (lifecycle.runsHooks(row)) continue;
      row.deferred = row.links.map(({ column }) => column);
      lifecycle.fill(row);
      await lifecycle.validate(row);
    }
  }
}
