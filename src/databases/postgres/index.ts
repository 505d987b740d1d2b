import type { Database } from '../shared/database';
import { captureOnPostgres } from './capture';
import { postgresCatalogue } from './catalogue';
import { postgresChangeDetection } from './change-detection';
import { postgresConstraints } from './constraints';
import { postgresCopies } from './copies';
import { postgresCounters } from './counters';
import { postgresDeleting } from './deleting';
import { postgresDriver } from './driver';
import { classifyError } from './errors';
import { postgresForeignKeys } from './foreign-keys';
import { postgresInserting } from './inserting';
import { PostgresJournal } from './journal';
import { postgresReading } from './reading';
import { postgresTransactions } from './transactions';
import { postgresTriggers } from './triggers';
import { postgresValues } from './values';

export const postgres: Database = {
  syntax: 'postgres',
  driver: postgresDriver,
  classifyError,
  values: postgresValues,
  catalogue: postgresCatalogue,
  constraints: postgresConstraints,
  transactions: postgresTransactions,
  reading: postgresReading,
  inserting: postgresInserting,
  deleting: postgresDeleting,
  foreignKeys: postgresForeignKeys,
  triggers: postgresTriggers,
  counters: postgresCounters,
  changeDetection: postgresChangeDetection,
  // In the bundle, it is loaded when it is first read.
  get copies() {
    return postgresCopies;
  },
  capture: captureOnPostgres,
  openJournal: (instance, run) => new PostgresJournal(instance, run),
};
