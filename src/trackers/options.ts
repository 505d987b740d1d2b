import { tableSelectors } from '../sequelize/argument-checks';
import type { TableSelector } from '../session/model-tables';
import { duration, flag, oneOf } from '../support/options';
import type { CleanerOptions } from './cleaner';
import type { VerifyOptions } from './verifier';

/** The options of the trackers that undo rows one by one. */
export interface RowTrackerOptions extends CleanerOptions, VerifyOptions {
  /** Models, table names or patterns that are left alone. */
  ignore?: readonly TableSelector[];
  /** After cleaning, the touched tables' counters go on from their highest id. Unsafe beside parallel workers. */
  restartIds?: boolean;
}

/** For the options that every tracker has. */
export const trackerRules = {
  verify: oneOf('each', 'stop'),
  ignore: tableSelectors,
  restartIds: flag,
  timeout: duration,
};
