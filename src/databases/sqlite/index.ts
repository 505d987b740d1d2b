import type { Database } from '../shared/database';
import { captureOnSqlite } from './capture';
import { sqliteCatalogue } from './catalogue';
import { sqliteChangeDetection } from './change-detection';
import { sqliteConstraints } from './constraints';
import { sqliteCopies } from './copies';
import { sqliteCounters } from './counters';
import { sqliteDeleting } from './deleting';
import { sqliteDriver } from './driver';
import { classifyError } from './errors';
import { sqliteForeignKeys } from './foreign-keys';
import { sqliteInserting } from './inserting';
import { SqliteJournal } from './journal';
import { sqliteReading } from './reading';
import { sqliteTransactions } from './transactions';
import { sqliteTriggers } from './triggers';
import { sqliteValues } from './values';

export const sqlite: Database = {
  syntax: 'sqlite',
  driver: sqliteDriver,
  classifyError,
  values: sqliteValues,
  catalogue: sqliteCatalogue,
  constraints: sqliteConstraints,
  transactions: sqliteTransactions,
  reading: sqliteReading,
  inserting: sqliteInserting,
  deleting: sqliteDeleting,
  foreignKeys: sqliteForeignKeys,
  triggers: sqliteTriggers,
  counters: sqliteCounters,
  changeDetection: sqliteChangeDetection,
  copies: sqliteCopies,
  capture: captureOnSqlite,
  openJournal: (instance, run) => new SqliteJournal(instance, run),
};
