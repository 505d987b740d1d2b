import type { StateKey } from '../../instance/state';
import type { TableName } from '../../sql/statements';

/** What other trackers ask of a run. Apart from the class, so that they need not load the journal's code. */
export const JOURNAL_RUN_KEY: StateKey<{ isIgnoredByAll(name: TableName): boolean }> = {
  name: 'journal run',
};
