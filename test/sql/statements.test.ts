import { expect, it } from 'vitest';
import { assignments, Excerpts, filterOf, insertClauses } from '../../src/sql/clauses';
import { codeOf } from '../../src/sql/statement-code';
import { parseStatements } from '../../src/sql/statements';

it.each([
  [
    'postgres',
    `SELECT 'a; INSERT INTO x', $q$;$q$, E'\\';' -- ; DELETE\n; insert into Shop."A ""b" values (1)`,
    ['read', 'insert shop.A "b'],
  ],
  ['postgres', 'WITH a (x) AS (SELECT 1) DELETE FROM ONLY t USING a', ['delete t']],
  [
    'postgres',
    'SELECT count(*) FROM t WHERE a IN (1); SELECT nextval(1); COPY t TO STDOUT; COPY t FROM STDIN',
    ['read', 'other', 'other', 'import t'],
  ],
  [
    'postgres',
    'BEGIN; SAVEPOINT a; ROLLBACK TO a; RELEASE a; END; ABORT',
    ['begin', 'savepoint', 'rollbackTo', 'release', 'commit', 'rollback'],
  ],
  ['sqlite', 'UPDATE OR IGNORE [my table] SET a = 1; DROP TABLE never_run', ['update my table']],
  ['sqlite', 'CREATE TRIGGER t AFTER INSERT ON a BEGIN INSERT INTO b VALUES (1); END', ['ddl']],
  ['mysql', `# note\nINSERT LOW_PRIORITY IGNORE \`a\`\`b\` VALUES ('\\';', "\\";")`, ['insert a`b']],
  [
    'postgres',
    `/* a /* b */ ; */ INSERT INTO t VALUES (1 /* ) /* ) */ ) */); SELECT 1 -- a\u2028; DELETE FROM t`,
    ['insert t', 'read'],
  ],
  [
    'postgres',
    'CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; DELETE FROM a; END; INSERT INTO t VALUES (1); END',
    ['ddl', 'insert t', 'commit'],
  ],
  ['postgres', "SELECT $é$;$é$; COMMIT PREPARED 'a'", ['read', 'other']],
  ['postgres with escapes', `SELECT 'it\\'s; DELETE FROM t'`, ['read']],
  ['mysql without escapes', `SELECT 'c:\\'; DELETE FROM t`, ['read', 'delete t']],
  ['mysql', 'SELECT 1--1; DELETE FROM t --', ['read', 'delete t']],
  [
    'mysql',
    'CREATE PROCEDURE p() BEGIN IF 1 THEN COMMIT; END IF; CASE WHEN 1 THEN SET @a = 1; END CASE; END; INSERT INTO t VALUES (1)',
    ['ddl', 'insert t'],
  ],
  [
    'mysql',
    'CREATE TRIGGER a BEFORE INSERT ON b FOR EACH ROW IF 1 THEN SET NEW.end = 1; DELETE FROM c; END IF; DELETE FROM t',
    ['ddl', 'delete t'],
  ],
  ['mysql', `LOAD DATA INFILE 'x' INTO TABLE shop.t`, ['import shop.t']],
])('%s: reads %s', (syntax, sql, expected) => {
  const describe = ({ kind, table }) =>
    table ? `${kind} ${[table.schema, table.name].filter(Boolean).join('.')}` : kind;
  expect(parseStatements(sql, syntax).map(describe)).toEqual(expected);
});

it('finds the clauses of an upsert', () => {
  const [statement] = parseStatements(
    `INSERT INTO t AS x ("a", b) VALUES (1, ')'), (2, f(3, 4)) ON CONFLICT (a) DO UPDATE SET b = ARRAY[1, 2], (c, d) = (1, 2) RETURNING a`,
    'postgres',
  );
  expect(insertClauses(statement)).toMatchObject({
    conflict: 'update',
    columns: ['a', 'b'],
    rows: { length: 2 },
  });
  expect([...assignments(statement).keys()]).toEqual(['b', 'c', 'd']);
});

it('copies a filter with just the parameters that it uses', () => {
  const [statement] = parseStatements(
    `UPDATE t SET a = $1 WHERE b IN ($3, '$1') AND c = $2 RETURNING a`,
    'postgres',
  );
  const excerpts = new Excerpts(statement, ['one', 'two', 'three']);
  expect([excerpts.copy(filterOf(statement)), excerpts.parameters]).toEqual([
    `WHERE b IN ($1, '$1') AND c = $2`,
    ['three', 'two'],
  ]);
  expect(filterOf(parseStatements('UPDATE t SET a = u.a FROM u', 'postgres')[0])).toBeUndefined();
});

it.each(['SET STATEMENT max_statement_time = 1', 'SET STATEMENT max_statement_time = 1 FOR'])(
  'leaves the unfinished %s for the server to refuse',
  (sql) => {
    expect(codeOf(parseStatements(sql, 'mysql')[0]).writes).toEqual([]);
  },
);
