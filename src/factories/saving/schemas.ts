import type { Table } from '../../schema/table';
import { type AnyModel, modelInternals } from '../../sequelize/internals';
import { definedModel } from '../../sequelize/model-family';
import { tableOf } from '../../session/model-tables';
import { getOrCreate } from '../../support/collections';
import type { Targets } from '../../writer/targets';

const variants = new WeakMap<AnyModel, Map<string, AnyModel>>();

function inSchema(model: AnyModel, schema: string, schemaDelimiter = ''): AnyModel {
  return getOrCreate(
    getOrCreate(variants, model, () => new Map<string, AnyModel>()),
    schema + schemaDelimiter,
    () => model.schema(schema, { schemaDelimiter }),
  );
}

/**
 * The model in the schema where a row that is made for one of `other` belongs: that of the `table` which a foreign key
 * leads to, or else that which `other` was given by `schema()`. Undefined if it has no such table.
 */
export function modelBeside(
  { dialect, catalogue }: Targets,
  model: AnyModel,
  other: AnyModel | undefined,
  table?: Table,
): AnyModel | undefined {
  const { _schema: schema, _schemaDelimiter: delimiter } = other ? modelInternals(other) : {};
  const isMoved = other && schema && schema !== modelInternals(definedModel(other))._schema;
  const candidates = [
    ...(isMoved ? [inSchema(model, schema, delimiter)] : []),
    model,
    ...(table?.name === model.tableName ? [inSchema(model, table.schema)] : []),
  ];
  return candidates.find((candidate) => {
    const found = tableOf(dialect, catalogue, candidate);
    return found && found === (table ?? found);
  });
}
