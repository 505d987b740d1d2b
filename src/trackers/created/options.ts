import type { Transaction } from 'sequelize';
import type { Cleaner } from '../cleaner';
import type { RowTrackerOptions } from '../options';

export interface TrackCreatedOptions extends RowTrackerOptions {
  /** Clean inside this transaction while it is open, and do not commit it. */
  transaction?: Transaction;
  /** What to do about rows that cannot be tracked: warn once a table (the default), throw from `clean()`, or nothing. */
  onUntracked?: 'warn' | 'throw' | 'ignore';
  /** The same, for when the test updates or deletes rows that it did not create, which is not undone. */
  onChangedRows?: 'warn' | 'throw' | 'ignore';
  /** How rows are seen. `'hooks'` uses Sequelize's public API alone, and is the default where `'statements'` does not work. */
  via?: 'statements' | 'hooks';
}

export interface PendingRow {
  table: string;
  /** By column name. In a table with no key, every column. */
  key: Record<string, unknown>;
}

export interface CreatedCleaner extends Cleaner {
  /** The rows that `clean()` would remove, oldest first. */
  pending: () => Promise<PendingRow[]>;
  /** Leaves the pending rows in the database, to look at them. */
  forget: () => Promise<void>;
  /**
   * Runs `work`, then removes just the rows that were created within it, also when it throws.
   *
   * @example
   * it.concurrent('signs up', () => clean.scope(async () => { await signUp('ann'); }));
   */
  scope: <T>(work: () => T | Promise<T>) => Promise<T>;
}
