import type { Syntax } from '../../sql/tokens';
import type { Capture } from './capture';
import { captureOnMysql } from './mysql';
import { captureOnPostgres } from './postgres';
import { captureOnSqlite } from './sqlite';

export const CAPTURES: Record<Syntax, Capture> = {
  postgres: captureOnPostgres,
  sqlite: captureOnSqlite,
  mysql: captureOnMysql,
};
