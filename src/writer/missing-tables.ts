import { TidyError } from '../errors';
import type { AnyModel } from '../sequelize/internals';
import { quotedTableOf } from '../session/model-tables';
import type { Session } from '../session/session';

const sentenceFor = ({ tableName, name }: AnyModel): string =>
  `The table "${tableName}" of the model ${name} does not exist. Run sync or the migrations first.`;

export const missingTable = (model: AnyModel): TidyError =>
  new TidyError('UNKNOWN_TARGET', sentenceFor(model));

/** The catalogue lists only tables, so what it lacks may yet be a view. Other errors pass through. */
export async function explainMissingTable(session: Session, error: unknown): Promise<unknown> {
  if (!(error instanceof TidyError) || error.code !== 'UNKNOWN_TARGET') return error;
  // By the text, since the loader puts a file's position before it.
  const model = Object.values(session.db.models).find((one) => error.message.endsWith(sentenceFor(one)));
  if (!model) return error;
  const read = (): Promise<unknown> => session.rows(`SELECT 1 FROM ${quotedTableOf(model)} WHERE 1 = 0`);
  if (!(await session.dialect.transactions.probe(session, read).catch(() => false))) return error;
  const finding = `"${model.tableName}" of the model ${model.name} is a view, or else a temporary, foreign or virtual table. Write the row with a model of the table behind it.`;
  return new TidyError(error.code, error.message.slice(0, -sentenceFor(model).length) + finding);
}
