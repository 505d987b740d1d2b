import type { Failure } from '../../contracts/dialect';
import { errorField, messageOf } from '../../errors';

export function classifyError(error: unknown): Failure | undefined {
  const code = errorField(error, 'code');
  if (code === 'SQLITE_BUSY' || code === 'SQLITE_LOCKED') return 'lock';
  if (messageOf(error).includes('no transaction is active')) return 'rolled back';
  return messageOf(error).includes('no such column') ? 'stale' : undefined;
}

export const isMissingTable = (error: unknown): boolean => messageOf(error).includes('no such table');

/** What a second `BEGIN` gets. */
export const isAlreadyInTransaction = (error: unknown): boolean =>
  messageOf(error).includes('within a transaction');
