import type { Dialect } from '../contracts/dialect';
import { failedBecause, type TidyError } from '../errors';

/** For a failure to remove rows or restart ids: `MISSING_PRIVILEGE` if that is the reason, else `CLEAN_FAILED`. */
export const cleanFailed = (dialect: Dialect, error: unknown, consequence: string): TidyError =>
  failedBecause(
    error,
    dialect.classifyError(error) === 'privilege' ? 'MISSING_PRIVILEGE' : 'CLEAN_FAILED',
    consequence,
  );
