import type { Driver } from '../sequelize/driver';
import type { Syntax } from '../sql/tokens';
import type { CatalogueReader } from './catalogue-reader';
import type { ChangeDetection } from './change-detection';
import type { ConstraintReader } from './constraints';
import type { Copies } from './copies';
import type { Counters } from './counters';
import type { Deleting } from './deleting';
import type { ForeignKeyChecks } from './foreign-keys';
import type { Inserting } from './inserting';
import type { Reading } from './reading';
import type { Transactions } from './transactions';
import type { Triggers } from './triggers';
import type { ValueSyntax } from './values';

/** `conflict` is worth a second try; `rolled back` too, and it has ended the whole transaction. */
export type Failure = 'lock' | 'conflict' | 'rolled back' | 'stale' | 'privilege' | 'syntax';

/** How to speak to one database. Each part comes from the file of its name in that database's folder. */
export interface Dialect {
  syntax: Syntax;
  driver: Driver;

  classifyError(error: unknown): Failure | undefined;
  values: ValueSyntax;
  catalogue: CatalogueReader;
  constraints: ConstraintReader;
  transactions: Transactions;
  reading: Reading;
  inserting: Inserting;
  deleting: Deleting;
  foreignKeys: ForeignKeyChecks;
  triggers: Triggers;
  counters: Counters;
  changeDetection: ChangeDetection;
  copies: Copies;
}
