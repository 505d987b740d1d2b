import type { Database } from '../shared/database';
import { captureOnMysql } from './capture';
import { withRowCount } from './capture/row-count';
import { mysqlCatalogue } from './catalogue';
import { mysqlChangeDetection } from './change-detection';
import { mysqlConstraints } from './constraints';
import { mysqlCopies } from './copies';
import { mysqlCounters } from './counters';
import { mysqlDeleting } from './deleting';
import { mariadbDriver, mysql2Driver } from './driver';
import { classifyError } from './errors';
import { mysqlForeignKeys } from './foreign-keys';
import { mysqlInserting } from './inserting';
import { MysqlJournal } from './journal';
import { mysqlReading } from './reading';
import { mysqlTransactions } from './transactions';
import { mysqlTriggers } from './triggers';
import { mariadbValues, mysqlValues } from './values';

export const mysql: Database = {
  syntax: 'mysql',
  driver: mysql2Driver,
  classifyError,
  values: mysqlValues,
  catalogue: mysqlCatalogue,
  constraints: mysqlConstraints,
  transactions: mysqlTransactions,
  reading: mysqlReading(mysql2Driver),
  inserting: mysqlInserting,
  deleting: mysqlDeleting,
  foreignKeys: mysqlForeignKeys,
  triggers: mysqlTriggers,
  counters: mysqlCounters,
  changeDetection: mysqlChangeDetection(mysqlReading(mysql2Driver)),
  copies: mysqlCopies,
  capture: captureOnMysql,
  withRowCount,
  openJournal: (instance, run) => new MysqlJournal(instance, run),
};

/** The same server, through MariaDB's own driver. */
export const mariadb: Database = {
  ...mysql,
  driver: mariadbDriver,
  values: mariadbValues,
  reading: mysqlReading(mariadbDriver),
  changeDetection: mysqlChangeDetection(mysqlReading(mariadbDriver)),
};
