import { readdirSync } from 'node:fs';
import type { Sequelize, Transaction } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import { TidyError, warn, withAdvice } from '../errors';
import { adviseOnDangling, loadInto } from '../fixtures/load-fixtures';
import { readDocuments } from '../fixtures/read/documents';
import { instanceStateOf } from '../instance-state-of';
import { withAppSession } from '../instance/open-session';
import { resolveTable } from '../session/model-tables';
import { parseStatements, type TableName } from '../sql/statements';
import { groupBy, unique } from '../support/collections';
import { emptyTables } from '../tables/empty-tables';
import { MigrationHistory } from '../tables/migration-history';
import { countInserted } from '../writer/rows';
import { atomically, type WriteTransaction } from '../writer/write-transaction';
import { checkAgainstModels } from './dry-run-on-models';
import { type LoadFlags, optionsOf, reading } from './load-options';
import { approve, withDatabase } from './open-database';
import { printSummary, progress, rowsInTables, UsageError } from './terminal';
import { describeTriggerRows } from './trigger-rows';

const migrationsIn = (folder: string): string[] =>
  reading(folder, () => readdirSync(folder))
    .filter((file) => /(?<!\.d)\.[cm]?[jt]s$/.test(file))
    .sort();

const forSequelize = ({ schema, name }: TableName): string | { schema: string; tableName: string } =>
  schema === undefined ? name : { schema, tableName: name };

/** The table as sequelize-cli makes it. */
const createHistory = (db: Sequelize, history: TableName, transaction?: Transaction): Promise<void> =>
  db
    .getQueryInterface()
    .createTable(
      forSequelize(history),
      { name: { type: 'VARCHAR(255)', allowNull: false, primaryKey: true } },
      { transaction },
    );

async function recreateTables({ instance, session, transaction }: WriteTransaction): Promise<void> {
  const { db, dialect } = session;
  const catalogue = await instance.catalogues.complete(session);
  const mapped = Object.values(db.models).map((model) => resolveTable(db, dialect, catalogue, model));
  const tables = unique(mapped.flatMap((table) => table ?? []));
  const advice = 'It has no model, so it would not be made again.';
  const outside = tables
    .flatMap(({ referencedBy }) => referencedBy)
    .find(({ child }) => !tables.includes(child));
  if (outside)
    throw new TidyError(
      'ROW_REFERENCED',
      `Cannot drop "${outside.parent.label}": "${outside.child.label}" has a foreign key to it. ${advice}`,
    );
  // Emptied first, since SQLite cannot drop tables whose rows refer to each other.
  await emptyTables(session, catalogue, tables, advice);
  if (dialect.deleting.dropTables && tables.length > 0)
    await session.run(dialect.deleting.dropTables(tables));
  await db.sync({ force: true, transaction } as { force: boolean });
}

const commitsDdl = ({ syntax, transactions }: Dialect): boolean =>
  parseStatements('DROP TABLE any', syntax).some((drop) => transactions.implicitEffect(drop) === 'commits');

export async function load(paths: string[], flags: LoadFlags): Promise<void> {
  const { resetDb, wipe, dryRun } = flags;
  if (resetDb && flags.models === undefined)
    throw new UsageError('--reset-db makes the tables from the models, so it needs --models.');
  const given = optionsOf(flags);
  const migrations = flags.stampMigrations === undefined ? undefined : migrationsIn(flags.stampMigrations);

  await withDatabase(flags, async (db, models) => {
    const options = { ...given, models };
    const instance = instanceStateOf('load', db);
    const ddlCommits = commitsDdl(instance.dialect);
    if (resetDb && dryRun && ddlCommits)
      throw new UsageError('MySQL cannot take back a DROP TABLE, so --dry-run cannot go with --reset-db.');
    progress.show('Reading the files', true);
    const documents = await readDocuments(paths, options);
    if (resetDb ?? wipe) {
      const action = (name: string): string =>
        resetDb
          ? `drop the models' tables in ${name}, and make them anew`
          : `empty the tables that these files name in ${name}`;
      await approve(db, resetDb ? '--reset-db' : '--wipe', { ...flags, yes: flags.yes ?? dryRun }, action);
    }
    if (resetDb && ddlCommits) {
      await checkAgainstModels(
        db,
        await withAppSession(instance, {}, (session) => instance.catalogues.fresh(session)),
        documents,
        options,
      );
      await atomically(instance, {}, recreateTables);
    }
    const stamps = migrations !== undefined && !(dryRun && ddlCommits);
    const history = stamps && (await MigrationHistory.of(db)).migrationTable;
    if (history && ddlCommits) await createHistory(db, history);

    const { plan, triggerRows } = await atomically(instance, { dryRun }, async (writing) => {
      const { transaction } = writing;
      if (resetDb && !ddlCommits) await recreateTables(writing);
      const onProgress = (written: number, total: number): void =>
        progress.show(`Loading: ${written} of ${total} rows`);
      const loaded = await loadInto(writing, documents, { ...options, onProgress });
      if (history && !ddlCommits) await createHistory(db, history, transaction);
      if (history && migrations.length > 0) {
        await db.getQueryInterface().bulkInsert(
          forSequelize(history),
          migrations.map((name) => ({ name })),
          { transaction, ignoreDuplicates: true } as object,
        );
      }
      const filled = unique(loaded.plan.rows.map(({ target }) => target.table));
      const triggerRows = given.triggers === false ? [] : await describeTriggerRows(writing, filled);
      return { ...loaded, triggerRows };
    })
      .catch((error: unknown) => adviseOnDangling(instance.dialect, error))
      .catch((error: TidyError) => {
        throw resetDb && ddlCommits
          ? withAdvice(error, 'The tables had been made anew by then, and are empty.')
          : error;
      });

    const counts = [...groupBy(plan.rows, ({ target }) => target.table.label)]
      .map(([table, some]) => ({ table, rows: countInserted(some) }))
      .filter(({ rows }) => rows > 0);
    for (const message of triggerRows) warn('TRIGGER_ROWS', message);
    if (resetDb && migrations)
      console.error(
        'warning: The tables come from the models, and the migrations are only marked as run. Constraints, indexes and triggers that only the migrations have are lost. "sequelize-tidy prepare" runs the migrations.',
      );
    const stamped = migrations ? `, with ${migrations.length} migrations marked as run` : '';
    printSummary(
      counts,
      dryRun
        ? `Would load ${rowsInTables(counts, 'into')}${stamped}. Nothing was kept.`
        : `Loaded ${rowsInTables(counts, 'into')}${stamped}.`,
    );
  });
}
