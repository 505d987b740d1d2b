import { readdirSync, readFileSync } from 'node:fs';
import type { Sequelize, Transaction } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import { asTidyError, TidyError } from '../errors';
import { loadInto } from '../fixtures/load-fixtures';
import type { Node } from '../fixtures/nodes';
import { limitsOf, type LoadOptions } from '../fixtures/options';
import { toJavaScript } from '../fixtures/plan/json';
import { decodeFile, normalizeText } from '../fixtures/read/decode';
import { readDocuments } from '../fixtures/read/documents';
import { readJson } from '../fixtures/read/json';
import { readYaml } from '../fixtures/read/yaml';
import { instanceStateOf } from '../instance-state-of';
import { withAppSession } from '../instance/open-session';
import { resolveTable } from '../session/model-tables';
import { parseStatements } from '../sql/statements';
import { groupBy, isPlainObject, unique } from '../support/collections';
import { originOfText } from '../support/source-position';
import { emptyTables } from '../tables/empty-tables';
import { countInserted } from '../writer/rows';
import { atomically, type WriteTransaction } from '../writer/write-transaction';
import { checkAgainstModels } from './dry-run-on-models';
import { approve, type DatabaseFlags, withDatabase } from './open-database';
import { printSummary, progress, rowsInTables, UsageError } from './terminal';

export interface LoadFlags extends DatabaseFlags, Pick<LoadOptions, 'wipe' | 'dateOrder' | 'maxFileBytes'> {
  resetDb?: boolean;
  stampMigrations?: string;
  template?: boolean;
  templateData?: string;
  resetSequencesTo?: number;
  resetSequences: boolean;
  into?: string;
  dryRun?: boolean;
}

function reading<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw asTidyError(error, 'FILE_ERROR', `Could not read ${path}`);
  }
}

/** A number that JavaScript would spell in another way, such as `01234`, stays text. */
function readTemplateData(path: string): unknown {
  const convert = (node: Node): unknown => {
    if (node.kind === 'map')
      return Object.fromEntries(node.entries.map(({ key, value }) => [key, convert(value)]));
    if (node.kind === 'list') return node.items.map(convert);
    const value = toJavaScript(node);
    return node.kind === 'scalar' && typeof value === 'number' && String(value) !== node.text
      ? node.text
      : value;
  };
  const text = normalizeText(
    decodeFile(
      reading(path, () => readFileSync(path)),
      path,
    ),
  );
  const [root] = (/\.json$/i.test(path) ? readJson : readYaml)(text, originOfText(text, path), limitsOf({}));
  return root && convert(root);
}

function optionsOf(flags: LoadFlags): LoadOptions {
  const { wipe, dateOrder, maxFileBytes, into, templateData: path, dangerouslyAllowAnyDatabase } = flags;
  const data = path === undefined ? {} : readTemplateData(path);
  if (!isPlainObject(data)) throw new UsageError(`${path} must hold a map of names to values.`);
  const template = (flags.template ?? path !== undefined) && { data };
  return {
    wipe,
    dateOrder,
    maxFileBytes,
    into,
    dangerouslyAllowAnyDatabase,
    template,
    resetSequencesTo: flags.resetSequences && flags.resetSequencesTo,
  };
}

const migrationsIn = (folder: string): string[] =>
  reading(folder, () => readdirSync(folder))
    .filter((file) => /(?<!\.d)\.[cm]?[jt]s$/.test(file))
    .sort();

/** The table as sequelize-cli makes it. */
const createHistory = (db: Sequelize, transaction?: Transaction): Promise<void> =>
  db
    .getQueryInterface()
    .createTable(
      'SequelizeMeta',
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
  const options = optionsOf(flags);
  const migrations = flags.stampMigrations === undefined ? undefined : migrationsIn(flags.stampMigrations);

  await withDatabase(flags, async (db) => {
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
    if (stamps && ddlCommits) await createHistory(db);

    const { plan } = await atomically(instance, { dryRun }, async (writing) => {
      const { transaction } = writing;
      if (resetDb && !ddlCommits) await recreateTables(writing);
      const onProgress = (written: number, total: number): void =>
        progress.show(`Loading: ${written} of ${total} rows`);
      const loaded = await loadInto(writing, documents, { ...options, onProgress });
      if (stamps && !ddlCommits) await createHistory(db, transaction);
      if (stamps && migrations.length > 0) {
        await db.getQueryInterface().bulkInsert(
          'SequelizeMeta',
          migrations.map((name) => ({ name })),
          { transaction, ignoreDuplicates: true } as object,
        );
      }
      return loaded;
    }).catch((error: TidyError) => {
      throw resetDb && ddlCommits
        ? new TidyError(
            error.code,
            `${error.message} The tables had been made anew by then, and are empty.`,
            { cause: error.cause },
          )
        : error;
    });

    const counts = [...groupBy(plan.rows, ({ target }) => target.table.label)]
      .map(([table, some]) => ({ table, rows: countInserted(some) }))
      .filter(({ rows }) => rows > 0);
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
