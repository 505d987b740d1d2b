import { createHash } from 'node:crypto';
import { NO_ROWS } from '../contracts/change-detection';
import { CatalogueCache } from '../instance/catalogue-cache';
import type { Table } from '../schema/table';
import { selectTables } from '../session/model-tables';
import type { Session } from '../session/session';
import { restoring } from '../session/transact';
import { appTables } from '../snapshots/compared-tables';
import { DEFAULT_TIMEOUT } from '../support/clock';
import { unique } from '../support/collections';
import type { WorkerTrackerOptions } from './config/tidy-config';

/** All that a database holds, in a form that is the same in any process. */
export interface Fingerprint {
  definitions: Map<string, string>;
  /** For each table, the number of its rows, a colon and their hash. */
  rows: Map<string, string>;
  /** For each counter, the statement that puts it where it is. */
  counters: Map<string, string>;
  /** The tables that are not in `rows`, since this role cannot read all of theirs. */
  unread: string[];
}

const SHOWN_CHANGES = 5;

async function hashRows(session: Session, table: Table): Promise<string> {
  let [count, sum] = [0, 0n];
  for await (const page of session.dialect.changeDetection.pages(session, table, () => 1000)) {
    count += page.length;
    // A sum, and without the rowid, since a row that was put back may stand elsewhere.
    for (const row of page) {
      const values = JSON.stringify(Object.values(row).slice(0, table.columns.length));
      sum += createHash('sha1').update(values).digest().readBigUInt64BE();
    }
  }
  return `${count}:${sum}`;
}

async function readRows(
  session: Session,
  candidates: Table[],
): Promise<Pick<Fingerprint, 'rows' | 'unread'>> {
  const { changeDetection } = session.dialect;
  const unreadable = await changeDetection.unreadable(session, candidates);
  const tables = candidates.filter((table) => !unreadable.includes(table));
  const checksums = changeDetection.checksumsFollowContent
    ? await changeDetection.checksums(session, tables)
    : [];
  const rows = new Map<string, string>();
  for (const [index, table] of tables.entries()) {
    const checksum = checksums[index] ?? (await hashRows(session, table));
    rows.set(table.label, checksum === NO_ROWS ? '0:0' : checksum);
  }
  return { rows, unread: unreadable.map(({ label }) => label) };
}

export async function readFingerprint(
  session: Session,
  options: WorkerTrackerOptions,
  catalogues = new CatalogueCache(),
): Promise<Fingerprint> {
  const { copies, changeDetection } = session.dialect;
  const catalogue = await catalogues.fresh(session);
  const ignored = selectTables(session, catalogue, options.ignore ?? []);
  const tables = appTables(session.dialect, catalogue).filter((table) => !ignored.includes(table));
  return restoring(
    await changeDetection.beginReading(session, options.timeout ?? DEFAULT_TIMEOUT),
    async () => ({
      definitions: await copies.definitions(session),
      ...(await readRows(session, tables)),
      counters: await copies.counterResets(session, ignored),
    }),
  );
}

export function digestOf({ definitions, rows, counters }: Fingerprint): string {
  const lines = [...definitions, ...rows, ...counters].map((entry) => JSON.stringify(entry)).sort();
  return createHash('sha256').update(lines.join('\n')).digest('hex').slice(0, 32);
}

export const differingKeys = (expected: Map<string, string>, found: Map<string, string>): string[] =>
  unique([...found.keys(), ...expected.keys()]).filter((key) => expected.get(key) !== found.get(key));

/** For people: what `found` has in place of `expected`. */
export function describeChanges(expected: Fingerprint, found: Fingerprint): string {
  const verbOf = (name: string): string =>
    !expected.definitions.has(name) ? 'added' : found.definitions.has(name) ? 'changed' : 'removed';
  const names = differingKeys(expected.definitions, found.definitions);
  const wholeTables = names.filter((name) => name.startsWith('table ') && verbOf(name) !== 'changed');
  // A table's columns and indexes come and go with it.
  const isPart = (name: string): boolean =>
    wholeTables.some((table) => name !== table && name.includes(table.slice('table '.length)));
  const objects = names.filter((name) => !isPart(name)).map((name) => `${name} was ${verbOf(name)}`);
  const rows = differingKeys(expected.rows, found.rows).flatMap((table) => {
    const [was, is] = [expected, found].map((one) => one.rows.get(table)?.split(':')[0]);
    if (was === undefined || is === undefined) return [];
    return was === is
      ? `rows of "${table}" were changed`
      : `"${table}" has ${is} ${is === '1' ? 'row' : 'rows'} instead of ${was}`;
  });
  const changes = [...objects, ...rows];
  if (changes.length === 0)
    changes.push(
      ...differingKeys(expected.counters, found.counters).map((name) => `the counter ${name} was moved`),
    );
  const more = changes.length - SHOWN_CHANGES;
  return changes.slice(0, SHOWN_CHANGES).join('; ') + (more > 0 ? `; and ${more} more` : '');
}
