import type { StateKey } from '../../instance/state';
import type { JournalRun } from './journal-run';

/** Apart from the class, so that `trackCreated` can look for a run without loading the journal's code. */
export const JOURNAL_RUN: StateKey<JournalRun> = { name: 'journal run' };
