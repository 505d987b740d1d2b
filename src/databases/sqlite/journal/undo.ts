import { failedBecause, messageOf } from '../../../errors';
import type { CatalogueCache } from '../../../instance/catalogue-cache';
import type { Catalogue } from '../../../schema/catalogue';
import { columnList, type ForeignKey, type Table } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { bestEffort } from '../../../support/best-effort';
import type { Deadline } from '../../../support/clock';
import { listTables } from '../../../support/list-names';
import { cannotUndo, inRange, rowReferenced, type IsIgnored, type JournalRange } from '../../shared/journal';
import { isAlreadyInTransaction } from '../errors';
import { triggersToMute } from '../triggers';
import { quote } from '../values';
import { EntryLayout, JOURNAL, RUNS } from './entry-layout';
import { markedRunsBesides } from './runs';

interface Summary {
  name: string;
  shapes: string | null;
  actions: string;
  last: number;
}

export interface JournalState {
  isRegistered: number;
  markedRuns: string;
  version: number;
  foreignKeys: number;
  busyTimeout: number;
  summaries: string;
}

/** RAISE works only in triggers. A bad JSON path fails anywhere, and the error repeats it. */
const failIf = (condition: string, mark: string): string =>
  `SELECT json_extract('{}', CASE WHEN ${condition} THEN 'tidy ${mark} ' ELSE '$' END)`;

/** Deletes the rows that are there now, and inserts those that were there at the start. */
function restore(
  layout: EntryLayout,
  { actions }: Summary,
  range: JournalRange,
  fitsShape: boolean,
): string[] {
  const { table, keySlots, columns } = layout;
  const scope = inRange(range);
  const onlyInserts = actions === 'insert';
  // Beside max(), the other columns are those of the last entry.
  const present = onlyInserts
    ? layout.entries(scope)
    : `(SELECT *, max(id) FROM ${layout.entries(scope)} GROUP BY ${layout.identity}) WHERE action NOT IN ('delete', 'vacate')`;
  const conditions = [
    ...(table.key.length > 0
      ? [`(${columnList(table.key)}) IN (SELECT ${keySlots.join(', ')} FROM ${present})`]
      : []),
    ...(layout.hasSeparateRowid
      ? [`${table.rowid} IN (SELECT rid FROM ${present} AND (${layout.byRowid}))`]
      : []),
  ];
  // The check for outsiders needs every value that they could refer to.
  const needsValues = table.referencedBy.some(({ references }) =>
    references.some((column) => !table.key.includes(column)),
  );
  const deletes = conditions.flatMap((condition) => [
    ...(needsValues
      ? [layout.log(range.run, 'update', 'leaving', `FROM ${table.sql} AS leaving WHERE ${condition}`)]
      : []),
    `DELETE FROM ${table.sql} WHERE ${condition}`,
  ]);
  if (onlyInserts || !fitsShape) return deletes;

  const written = columns.filter(({ generated }) => !generated);
  const isTaken = `EXISTS (SELECT 1 FROM ${table.sql} WHERE ${table.rowid} = ${JOURNAL}.rid)`;
  const [rowid, value, order] = layout.hasSeparateRowid
    ? [`, ${table.rowid}`, `, CASE WHEN NOT ${isTaken} THEN rid END`, ` ORDER BY ${isTaken}`]
    : ['', '', ''];
  const slots = written.map((column) => layout.slotOf(column)).join(', ');
  return [
    ...deletes,
    `INSERT OR ABORT INTO ${table.sql} (${columnList(written)}${rowid}) SELECT ${slots}${value} FROM ${JOURNAL} WHERE id IN (${layout.originals(scope)})${order}`,
  ];
}

/** With the foreign keys off, someone else's row could be left pointing at nothing. */
function checkDependents(foreignKey: ForeignKey, range: JournalRange, mark: string): string {
  const { child, parent, columns, references, onDelete } = foreignKey;
  const layout = EntryLayout.of(parent);
  const pairs = columns
    .map(({ sql }, index) => `parent.${references[index]?.sql} = ${child.sql}.${sql}`)
    .join(' AND ');
  const dangling =
    `(${columnList(columns)}) IN (SELECT ${references.map((column) => layout.slotOf(column)).join(', ')} FROM ${layout.entries(inRange(range))}) ` +
    `AND NOT EXISTS (SELECT 1 FROM ${parent.sql} AS parent WHERE ${pairs})`;
  if (onDelete === 'set null')
    return `UPDATE ${child.sql} SET ${columns.map(({ sql }) => `${sql} = NULL`).join(', ')} WHERE ${dangling}`;
  return failIf(`EXISTS (SELECT 1 FROM ${child.sql} WHERE ${dangling})`, mark);
}

async function planFor(
  session: Session,
  catalogue: Catalogue,
  summaries: Summary[],
  range: JournalRange,
  isIgnored: IsIgnored,
): Promise<{ tables: Table[]; statements: string[] }> {
  const tables: Table[] = [];
  const statements: string[] = [];
  const lost: string[] = [];
  for (const summary of summaries) {
    const table = catalogue.find(summary);
    if (table && isIgnored(catalogue, table)) continue;
    const layout = table && EntryLayout.of(table);
    const shapes = summary.shapes?.split(',') ?? [];
    const fitsShape = shapes.every((shape) => shape === layout?.shape);
    // New rows can be deleted by key from a table whose other columns have changed.
    const onlyNew = async (): Promise<boolean> =>
      layout
        ? shapes.every((shape) => shape.startsWith(layout.shape.slice(0, 9))) &&
          (await session.value(`${layout.originals(inRange(range))} LIMIT 1`)) === undefined
        : summary.actions === 'insert';
    if (summary.actions.includes('lost') || (!fitsShape && !(await onlyNew()))) lost.push(summary.name);
    else if (layout) statements.push(...restore(layout, summary, range, fitsShape));
    if (table) tables.push(table);
  }
  if (lost.length > 0) throw cannotUndo(lost);
  return { tables, statements };
}

/** What there is to undo, in one round trip. */
export async function readJournalState(
  session: Session,
  range: JournalRange,
): Promise<JournalState | undefined> {
  const scope = inRange(range);
  const [state] = await session.rows<JournalState>(`
    SELECT schema_version AS version, foreign_keys AS foreignKeys, timeout AS busyTimeout,
      EXISTS (SELECT 1 FROM ${RUNS} WHERE id = ${range.run}) AS isRegistered, ${markedRunsBesides(range.run)} AS markedRuns,
      (SELECT json_group_array(json_object('name', tbl, 'shapes', shapes, 'actions', actions, 'last', last)) FROM (
        SELECT tbl, group_concat(DISTINCT shape) AS shapes, group_concat(DISTINCT action) AS actions, max(id) AS last
        FROM ${JOURNAL} WHERE ${scope} GROUP BY tbl)) AS summaries
    FROM pragma_schema_version, pragma_foreign_keys, pragma_busy_timeout`);
  return state;
}

/** One script. Undefined if someone has written since the state was read. */
export async function undoOnce(
  session: Session,
  catalogues: CatalogueCache,
  state: JournalState,
  range: JournalRange,
  isIgnored: IsIgnored,
  deadline: Deadline,
): Promise<Table[] | undefined> {
  const scope = inRange(range);
  const summaries = JSON.parse(state.summaries) as Summary[];

  let catalogue = await catalogues.get(session);
  if (catalogue.version !== String(state.version)) catalogue = await catalogues.fresh(session);
  if (summaries.length === 0) return [];

  const { tables, statements } = await planFor(session, catalogue, summaries, range, isIgnored);
  // All of a table's go, so that they come back in the same order.
  const muted = await triggersToMute(
    session,
    tables.filter(({ triggers }) => triggers.some(({ events }) => !events.includes('update'))),
  );
  const checked = state.foreignKeys
    ? tables
        .flatMap(({ referencedBy }) => referencedBy)
        .filter(({ references }) => !references.some(({ generated }) => generated))
    : [];
  const restoreSettings = [
    `PRAGMA foreign_keys = ${state.foreignKeys}`,
    `PRAGMA busy_timeout = ${state.busyTimeout}`,
  ];
  const last = Math.max(...summaries.map((summary) => summary.last));
  try {
    await session.script([
      `PRAGMA busy_timeout = ${deadline.remaining}`,
      'PRAGMA foreign_keys = 0',
      'BEGIN IMMEDIATE',
      failIf(`(SELECT max(id) FROM ${JOURNAL} WHERE ${scope}) IS NOT ${last}`, 'moved'),
      ...muted.map(({ name }) => `DROP TRIGGER ${quote(name)}`),
      ...statements,
      ...checked.map((foreignKey, index) => checkDependents(foreignKey, range, String(index))),
      ...muted.map(({ sql }) => sql),
      // This takes with it what our own triggers have logged of the undo.
      `DELETE FROM ${JOURNAL} WHERE ${scope}`,
      'COMMIT',
      ...restoreSettings,
    ]);
    if (muted.length > 0) catalogues.doubt();
    return tables;
  } catch (error) {
    const isInAppsTransaction = isAlreadyInTransaction(error);
    if (!isInAppsTransaction) await bestEffort('roll back', session.run('ROLLBACK'));
    await session.script(restoreSettings);
    const mark = /tidy (\w+) /.exec(messageOf(error))?.[1];
    const violated = checked[Number(mark)];
    if (mark === 'moved' && !deadline.passed) return undefined;
    if (violated) throw rowReferenced(violated);
    if (session.dialect.classifyError(error) === 'lock') throw error;
    throw failedBecause(
      error,
      isInAppsTransaction ? 'OPEN_TRANSACTION' : 'CLEAN_FAILED',
      `Nothing was restored in ${listTables(tables)}.`,
    );
  }
}
