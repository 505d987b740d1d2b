import { expect, onTestFinished } from 'vitest';
import { trackChanges } from '../../../src';
import { admin, collectWarnings, openDatabase } from '../../support/databases';

export const JARS =
  'CREATE TABLE jars (id serial PRIMARY KEY, size int); INSERT INTO jars (size) VALUES (-1)';
export const ADD = 'INSERT INTO jars (size) VALUES (1)';

export const asSuperuser = ({ name }) => name === 'postgres';

/** A database that these statements have set up, with a check that it is again as they left it. */
export async function openWith(target, ...statements) {
  const database = await openDatabase(target);
  await database.sql(...statements);
  return { ...database, unchanged: await database.remember() };
}

/** Tracks a database with `JARS` and these definitions, and collects the warnings. */
export async function trackJars(target, definitions, options) {
  const warnings = collectWarnings();
  const database = await openWith(target, JARS, definitions);
  return { ...database, warnings, clean: database.stopLater(trackChanges(database.db, options)) };
}

/** As `openWith`, with an instance `app` whose role owns nothing. `$APP` in a statement stands for that role. */
export async function openWithRole(target, ...statements) {
  // Registered first, so that it runs once the database is gone.
  onTestFinished(() => admin('postgres').query(`DROP ROLE IF EXISTS ${role}`));
  const database = await openDatabase(target);
  const role = database.name;
  const sql = (...texts) => database.sql(...texts.map((text) => text.replaceAll('$APP', role)));
  await sql('CREATE ROLE $APP', 'GRANT CREATE ON SCHEMA public TO $APP', ...statements);
  const app = database.connect({ dialectOptions: { options: `-c role=${role}` } });
  return { ...database, sql, app, unchanged: await database.remember() };
}

export const hideRowsOf = (table) =>
  `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON ${table} USING (tenant = 'south')`;

/** Resolves once a statement in this database waits for a lock. */
export const someoneWaits = (sql) =>
  expect
    .poll(
      () =>
        sql(
          `SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`,
        ),
      { timeout: 30_000, interval: 5 },
    )
    .not.toEqual([]);
