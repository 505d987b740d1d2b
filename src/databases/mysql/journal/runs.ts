import { OWN_PREFIX } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { checkFormat, type RunSettings, type StoredRun } from '../../shared/journal';
import { text } from '../values';
import { type JournalObjects, OUTSIDERS } from './definitions';

export interface RegisteredRun extends Omit<StoredRun, 'entries'> {
  everyone: boolean;
  /** Its cleaner has been called. A runner that imports a test file only to list its tests has one that never is. */
  isInUse: boolean;
  otherSchemas: string[];
}

/** Makes again what a helper has dropped or emptied. Throws if the format is unknown. */
export async function openJournal(
  session: Session,
  objects: JournalObjects,
): Promise<'whole' | 'damaged' | 'missing'> {
  const names = ['format', 'runs', 'journal', 'generations'].map((name) => `${OWN_PREFIX}_${name}`);
  const tables = await session.rows<{ name: string }>(
    `SELECT TABLE_NAME AS name FROM information_schema.TABLES WHERE TABLE_SCHEMA = ${text(objects.schema)} AND TABLE_NAME IN (${names.map(text).join(', ')})`,
  );
  if (tables.length === 0) return 'missing';
  const version = tables.some(({ name }) => name === names[0])
    ? await session.value(`SELECT version FROM ${objects.format}`)
    : undefined;
  if (version !== undefined) checkFormat(version);
  if (version !== undefined && tables.length === names.length) return 'whole';
  await session.script(objects.definitions);
  return 'damaged';
}

export async function readRuns(session: Session, objects: JournalObjects): Promise<RegisteredRun[]> {
  const rows = await session.rows<
    Record<'id' | 'everyone' | 'in_use' | 'is_live', number> & Record<'ignored' | 'other_schemas', string>
  >(`SELECT *, IS_USED_LOCK(${objects.runLock('id')}) IS NOT NULL AS is_live FROM ${objects.runs}`);
  return rows.map((row) => ({
    id: row.id,
    everyone: Boolean(row.everyone),
    isInUse: Boolean(row.in_use),
    isLive: Boolean(row.is_live),
    ignored: JSON.parse(row.ignored) as string[],
    otherSchemas: JSON.parse(row.other_schemas) as string[],
  }));
}

export function registration(
  objects: JournalObjects,
  run: number,
  { everyone, ignored }: RunSettings,
  otherSchemas: Iterable<string>,
): string {
  const fields = `everyone = ${everyone}, ignored = ${text(JSON.stringify(ignored))}, other_schemas = ${text(JSON.stringify([...otherSchemas]))}`;
  return `INSERT INTO ${objects.runs} SET id = ${run}, in_use = FALSE, ${fields} ON DUPLICATE KEY UPDATE ${fields}`;
}

export const adoption = ({ journal }: JournalObjects, run: number): string =>
  `UPDATE ${journal} SET run = ${run} WHERE run = ${OUTSIDERS}`;

/** Gives the outsiders' entries so far to the run that they were logged for, unless a live one will take them itself. */
export async function settleOutsiders(
  session: Session,
  objects: JournalObjects,
  runs: RegisteredRun[],
): Promise<void> {
  const listeners = runs.filter(({ everyone }) => everyone);
  if (listeners.some(({ isLive, isInUse }) => isLive && isInUse)) return;
  const heir =
    listeners.find(({ isInUse }) => isInUse) ?? listeners.find(({ isLive }) => isLive) ?? listeners[0];
  if (heir) await session.run(adoption(objects, heir.id));
}

/** With the number of their entries, the one that wrote last first. */
export async function storedRuns(
  session: Session,
  objects: JournalObjects,
  runs: RegisteredRun[],
): Promise<StoredRun[]> {
  const counts = await session.rows<{ run: number; entries: number }>(
    `SELECT run, count(*) AS entries FROM ${objects.journal} GROUP BY run ORDER BY max(id) DESC`,
  );
  const rankOf = ({ id }: RegisteredRun): number => counts.findIndex(({ run }) => run === id);
  return runs
    .toSorted((a, b) => rankOf(a) - rankOf(b))
    .map((run) => ({
      id: run.id,
      ignored: run.ignored,
      isLive: run.isLive,
      entries: Number(counts[rankOf(run)]?.entries ?? 0),
    }));
}
