import type { Sequelize } from 'sequelize';
import { Catalogue, type TableDescription } from '../database/catalogue';
import { dialectOf } from '../database/dialects';
import { tableNameOf } from '../database/models';
import type { LoadOptions } from '../fixtures/options';
import { valueTypeOf } from '../fixtures/plan/cells';
import { planRows } from '../fixtures/plan/planner';
import type { Document } from '../fixtures/read/documents';
import { readRecords } from '../fixtures/shapes';
import { Targets } from '../fixtures/targets';
import { Instances } from '../fixtures/write/instances';
import { modelInternals, type AnyModel } from '../sequelize/internals';

function describe(db: Sequelize, model: AnyModel, defaultSchema: string): TableDescription {
  const dialect = dialectOf(db);
  const { schema = defaultSchema, name } = tableNameOf(dialect, model);
  const attributes = Object.values(modelInternals(model).tableAttributes);
  const sql = dialect.quote(name);
  return {
    ...{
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
    },
    primaryKey: attributes.filter(({ primaryKey }) => primaryKey).map(({ field }) => field),
    columns: attributes.map(({ field, type, allowNull }) => ({
      ...valueTypeOf(type),
      name: field,
      sql: dialect.quote(field),
      nullable: allowNull !== false,
      generated: false,
    })),
  };
}

/** Checks fixtures against the tables that the models would make, for a database that cannot take a `DROP` back. */
export async function rehearse(
  db: Sequelize,
  current: Catalogue,
  documents: Document[],
  options: LoadOptions,
): Promise<void> {
  const planned = Object.values(db.models).map((model) => describe(db, model, current.defaultSchema));
  const others = current.tables
    .filter((table) => !planned.some(({ schema, name }) => schema === table.schema && name === table.name))
    .map((table) => ({
      ...table,
      primaryKey: table.key.map(({ name }) => name),
      uniques: [],
      foreignKeys: [],
    }));
  const targets = new Targets(
    db,
    dialectOf(db),
    new Catalogue([...planned, ...others], current.defaultSchema, ''),
  );
  const instances = new Instances(db, {});
  for (const row of planRows(readRecords(documents, targets, options).records, targets, options).rows) {
    // A hook may supply what validation asks for, and must not run twice.
    if (instances.runsHooks(row)) continue;
    row.deferred = row.links.map(({ column }) => column);
    instances.fill(row);
    await instances.validate(row);
  }
}
