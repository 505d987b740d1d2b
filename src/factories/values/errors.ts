import { TidyError } from '../../errors';
import type { Attribute } from '../../sequelize/internals';

export function cannotGenerate(label: string, problem: string, cause?: unknown): TidyError {
  const message = `Cannot make up a value for ${label}: ${problem}. Give it one in the factory's definition or in the overrides.`;
  return new TidyError('CANNOT_GENERATE', message, { cause });
}

export const noObviousValue = (label: string, type: Attribute['type']): TidyError =>
  cannotGenerate(
    label,
    `there is no obvious value of the type ${typeof type === 'string' ? type : type.key}`,
  );
