import type { Failure } from '../../contracts/dialect';
import { errorField } from '../../errors';

export const NO_SUCH_COLUMN = 1054;
export const NO_SUCH_TABLE = 1146;
/** Such as SUPER, to name another user as a definer, or PROCESS. */
export const NEEDS_GLOBAL_PRIVILEGE = 1227;
/** With binary logging on, making a trigger takes SUPER. */
export const BINLOG_NEEDS_SUPER = 1419;
export const TRANSACTION_IN_PROGRESS = 1568;

const FAILURES: Record<number, Failure> = {
  1205: 'lock',
  1213: 'rolled back',
  1020: 'conflict',
  1054: 'stale',
  1064: 'syntax',
  1142: 'privilege',
  1143: 'privilege',
};

export const errorNumberOf = (error: unknown): number => Number(errorField(error, 'errno'));

export const classifyError = (error: unknown): Failure | undefined => FAILURES[errorNumberOf(error)];
