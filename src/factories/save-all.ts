import type { Model } from 'sequelize';
import { instanceStateOf } from '../instance-state-of';
import { aTransaction, isInstance, type SequelizeOrModels } from '../sequelize/argument-checks';
import { checkArgument, checkOptions, flag, listOf } from '../support/options';
import type { SaveOptions } from './factory-types';
import { Save } from './saving/save';

export const saveRules = { transaction: aTransaction, hooks: flag };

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
