import type { Failure } from '../../contracts/dialect';
import { errorField } from '../../errors';

const FAILURES: Record<string, Failure> = {
  '55P03': 'lock',
  '40P01': 'conflict',
  '40001': 'conflict',
  '42703': 'stale',
  '42501': 'privilege',
};

export const sqlStateOf = (error: unknown): string => String(errorField(error, 'code'));

export const isReadOnlyRefusal = (error: unknown): boolean => sqlStateOf(error) === '25006';

export const classifyError = (error: unknown): Failure | undefined => FAILURES[sqlStateOf(error)];
