import { TidyError } from '../errors';
import type { AnyModel } from '../sequelize/internals';
import { quotedTableOf } from '../session/model-tables';
import type { Session } from '../session/session';

const models = new WeakMap<object, AnyModel>();

export function missingTable(model: AnyModel): TidyError {
  const error = new TidyError(
    'UNKNOWN_TARGET',
    `The table "${model.tableName}" of the model ${model.name} does not exist. Run sync or the migrations first.`,
  );
  models.set(error, model);
  return error;
}

/** The catalogue lists only tables, so what it lacks may yet be a view. Other errors pass through. */
export async function explainMissingTable(session: Session, error: unknown): Promise<unknown> {
  const model = error instanceof TidyError ? models.get(error) : undefined;
  if (!model) return error;
  const read = (): Promise<unknown> => session.rows(`SELECT 1 FROM ${quotedTableOf(model)} WHERE 1 = 0`);
  const exists = await session.dialect.transactions.probe(session, read).catch(() => false);
  if (!exists) return error;
  return new TidyError(
    'UNKNOWN_TARGET',
    `"${model.tableName}" of the model ${model.name} is a view, or else a temporary, foreign or virtual table. Write the row with a model of the table behind it.`,
  );
}
