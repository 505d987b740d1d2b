import { asTidyError, TidyError } from '../errors';
import { instanceStateOf } from '../instance-state-of';
import { withAppSession } from '../instance/open-session';
import type { SequelizeOrModels } from '../sequelize/argument-checks';
import { tableOf } from '../session/model-tables';
import { withRollback } from '../trackers/transaction/with-rollback';
import { defineFactory } from './define-factory';
import { factoryOf } from './factory';
import { defaultRecipeOf } from './recipe';

export interface FactoryCheck {
  /** The model's name. */
  model: string;
  /** Why no row could be created. Missing if one could. */
  error?: TidyError;
}

/**
 * Creates one row of each model, with its default factory or else with no definition, and rolls that back.
 *
 * @example
 * expect((await checkFactories(db)).filter(({ error }) => error)).toEqual([]);
 */
export async function checkFactories(db: SequelizeOrModels): Promise<FactoryCheck[]> {
  const instance = instanceStateOf('checkFactories', db);
  const catalogue = await withAppSession(instance, {}, (session) => instance.catalogues.fresh(session));
  const checks: FactoryCheck[] = [];
  for (const model of Object.values(instance.db.models)) {
    const recipe = defaultRecipeOf(model);
    const engine = tableOf(instance.dialect, catalogue, model)?.engineWithoutRollback;
    try {
      if (engine)
        throw new TidyError(
          'CANNOT_UNDO',
          `${model.name} was not tried, since ${engine} could not roll its row back.`,
        );
      const factory = recipe ? factoryOf(recipe) : defineFactory(model);
      await withRollback(db, (transaction) => factory.create({}, { transaction }));
      checks.push({ model: model.name });
    } catch (error) {
      checks.push({
        model: model.name,
        error: asTidyError(error, 'CANNOT_GENERATE', `The factory of ${model.name} failed`),
      });
    }
  }
  return checks;
}
