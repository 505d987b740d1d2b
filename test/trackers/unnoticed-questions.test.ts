import { describe, expect, it } from 'vitest';
import { trackChanges, trackCreated } from '../../src';
import {
  collectWarnings,
  isMysql,
  isPostgres,
  onEachDatabase,
  onePerFamily,
  openDatabase,
} from '../support/databases';

const CALCULATE = 'SELECT SQL_CALC_FOUND_ROWS id FROM jars LIMIT 1';
const ISOLATION = `SELECT current_setting('transaction_isolation') AS answer`;
const SERIALIZABLE = 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE';

/** Queries in a row, and the last one's answer. Each calls a function that the tracker has yet to look up. */
const ON_MYSQL = [
  [[CALCULATE, 'SELECT abs(FOUND_ROWS()) AS answer'], '5'],
  [[CALCULATE, 'WITH last AS (SELECT abs(FOUND_ROWS()) AS answer) SELECT answer FROM last'], '5'],
  [[CALCULATE, 'SET @pages = ceil(FOUND_ROWS() / 2)', 'SELECT FOUND_ROWS() AS answer'], '5'],
  [['UPDATE jars SET size = 9', 'SELECT abs(ROW_COUNT()) AS answer'], '5'],
];
const ON_POSTGRES = [
  [['BEGIN', `${SERIALIZABLE}; SELECT abs(1)`, ISOLATION], 'serializable'],
  [['BEGIN', 'COMMIT; SELECT abs(1); COMMIT; BEGIN', SERIALIZABLE, ISOLATION], 'serializable'],
];

onEachDatabase(
  (target) => {
    describe.each([trackCreated, trackChanges])('the queries of $name', (track) => {
      it.each(isMysql(target) ? ON_MYSQL : ON_POSTGRES)(
        'do not change the outcome of %j',
        async (queries, expected) => {
          collectWarnings();
          const { db, sql, stopLater } = await openDatabase(target, { pool: { max: 1 } });
          await sql(
            'CREATE TABLE jars (id $ID, size int)',
            'INSERT INTO jars (size) VALUES (1), (2), (3), (4), (5)',
          );
          stopLater(track(db));
          for (const query of queries.slice(0, -1)) await db.query(query);
          const { answer } = await db.query(queries.at(-1), { plain: true });
          await db.query('COMMIT');
          expect(String(answer)).toBe(expected);
        },
      );
    });
  },
  (target) => onePerFamily(target) && (isMysql(target) || isPostgres(target)),
);
