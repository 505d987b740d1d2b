import type { Model } from 'sequelize';
import { instanceStateOf } from '../instance-state-of';
import { aTransaction, isInstance, type SequelizeOrModels } from '../sequelize/argument-checks';
import { isPlainObject } from '../support/collections';
import { checkArgument, checkOptions, flag, listOf, rule } from '../support/options';
import type { SaveOptions } from './factory-types';
import { Save } from './saving/save';

/** The writer would act on these, behind the back of the save. */
const RESERVED = ['transaction', 'hooks', 'validate', 'fields'];

export const someHookOptions = rule(
  `an object with none of ${RESERVED.join(', ')}`,
  (value) => isPlainObject(value) && !RESERVED.some((name) => name in value),
);
export const saveRules = { transaction: aTransaction, hooks: flag, hookOptions: someHookOptions };

/**
 * Inserts unsaved instances, and the unsaved ones that they hold under their associations' names: parents first,
 * in bulk, in one transaction. If it fails, nothing is written and the instances are unsaved still.
 *
 * @example
 * const ann = User.build({ email: 'ann@example.test' });
 * await saveAll(db, [posts.build({ author: ann }), ann]);
 */
export async function saveAll<Instances extends readonly Model[]>(
  db: SequelizeOrModels,
  instances: readonly [...Instances],
  options: SaveOptions = {},
): Promise<Instances> {
  const state = instanceStateOf('saveAll', db);
  checkArgument('saveAll', 'the second argument', instances, listOf('model instances', isInstance));
  checkOptions('saveAll', options, saveRules);
  if (instances.length > 0) await new Save(state, instances, options).run();
  return instances as unknown as Instances;
}
