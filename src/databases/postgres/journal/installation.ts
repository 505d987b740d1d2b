import { OWN_PREFIX } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { checkFormat } from '../../shared/journal';
import { JournalObjects } from './definitions';

interface Found {
  schema: string;
  tables: string[];
  /** The trigger function's source, if it is there. */
  source: string | null;
  ownsFunction: boolean | null;
  /** The released journal had no replica identity, without which a publication forbids deletes. */
  needsIdentity: boolean;
}

const TABLES = ['format', 'runs', 'journal'].map((name) => `'${OWN_PREFIX}_${name}'`).join(', ');

async function locate(session: Session): Promise<Found | undefined> {
  const [found] = await session.rows<Found>(`
    WITH tables AS (SELECT relnamespace, relname, relreplident, relowner FROM pg_class WHERE relname IN (${TABLES})),
      function AS (SELECT pronamespace, prosrc, proowner FROM pg_proc WHERE proname = '${OWN_PREFIX}_record')
    SELECT schema::regnamespace::text, to_json(ARRAY(SELECT relname FROM tables WHERE relnamespace = schema)) AS tables,
      prosrc AS source, pg_has_role(proowner, 'USAGE') AS "ownsFunction",
      EXISTS (SELECT FROM tables, pg_publication WHERE relname = '${OWN_PREFIX}_journal' AND relreplident <> 'f' AND pg_has_role(relowner, 'USAGE')) AS "needsIdentity"
    FROM (SELECT relnamespace FROM tables UNION SELECT pronamespace FROM function) places (schema) LEFT JOIN function ON pronamespace = schema`);
  return found;
}

/** A publication of all tables or of a schema would send the journal to subscribers, unless it is unlogged. */
async function tableStatements(session: Session, objects: JournalObjects): Promise<string[]> {
  const isPublished = await session.value<boolean>(`SELECT EXISTS (SELECT FROM pg_publication)`);
  return objects.tableDefinitions(isPublished ? 'UNLOGGED TABLE' : 'TABLE');
}

/** An event trigger or a helper may put audit triggers on every table. On ours, they and we would log each other for ever. */
export async function muteForeignTriggers(session: Session): Promise<void> {
  const tables = await session.rows<{ name: string }>(`
    SELECT DISTINCT tgrelid::regclass::text AS name FROM pg_class c JOIN pg_trigger ON tgrelid = c.oid
    WHERE relname IN (${TABLES}) AND tgenabled <> 'D' AND pg_has_role(relowner, 'USAGE')`);
  await session.script(tables.map(({ name }) => `ALTER TABLE ${name} DISABLE TRIGGER USER`));
}

/** In a schema of its own if the role may create one, else beside the app's tables. */
export async function createJournal(session: Session): Promise<JournalObjects> {
  const schema = await session.value(
    `SELECT CASE WHEN has_database_privilege(current_database(), 'CREATE') THEN '${OWN_PREFIX}' ELSE quote_ident(coalesce(current_schema(), 'public')) END`,
  );
  const objects = new JournalObjects(schema ?? OWN_PREFIX);
  await session.script([
    ...(schema === OWN_PREFIX ? [`CREATE SCHEMA IF NOT EXISTS ${schema}`] : []),
    ...(await tableStatements(session, objects)),
    objects.functionDefinition,
  ]);
  return objects;
}

/** Finds the journal, makes again what a helper has dropped or emptied, and brings an earlier version's function up to date. */
export async function openJournalObjects(
  session: Session,
): Promise<{ objects: JournalObjects; wasDamaged: boolean } | undefined> {
  const found = await locate(session);
  if (!found) return undefined;
  const objects = new JournalObjects(found.schema);
  const version = found.tables.includes(`${OWN_PREFIX}_format`)
    ? await session.value(`SELECT version FROM ${objects.format}`)
    : undefined;
  if (version !== undefined) checkFormat(version);
  const lostTables = version === undefined || found.tables.length < 3;
  const isOutdated = found.source !== objects.functionBody && found.ownsFunction !== false;
  await session.script([
    ...(lostTables ? await tableStatements(session, objects) : []),
    ...(found.needsIdentity ? [objects.replicaIdentity] : []),
    ...(isOutdated ? [objects.functionDefinition] : []),
  ]);
  return { objects, wasDamaged: lostTables || found.source === null };
}
