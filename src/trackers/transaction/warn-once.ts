import { warn } from '../../errors';
import type { InstanceState, StatePart } from '../../instance/state';
import { addIfNew } from '../../support/collections';

const WARNED: StatePart<Set<string>> = { name: 'warnings of test transactions', create: () => new Set() };

/** Once for each instance, since `withRollback` starts anew with every test. */
export function warnOnce(instance: InstanceState, code: string, message: string): void {
  if (addIfNew(instance.part(WARNED), message)) warn(code, message);
}
