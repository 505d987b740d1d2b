import { failedBecause, TidyError, warn } from '../../../errors';
import type { Catalogue } from '../../../schema/catalogue';
import { dependencyOrder } from '../../../schema/dependency-order';
import type { Table } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { restoring } from '../../../session/transact';
import { scanCode } from '../../../sql/scan-code';
import { getOrCreate, groupBy, unique } from '../../../support/collections';
import { listNames, listTables } from '../../../support/list-names';
import { cannotUndo, type IsIgnored, type JournalRange } from '../../shared/journal';
import { classifyError } from '../errors';
import { EVERY_TABLE, type JournalObjects, RESTORING, UNLOGGED } from './definitions';
import { Dependents, setToNull } from './dependents';
import { changesIn, type Entry, entryDeletes, readEntries } from './entries';
import { NetChanges } from './net-changes';
import { restoreTable } from './restore-table';
import { holdingRows } from './truncations';
import { isLoss, type Loss, type WatchedTable } from './watched-table';

/** How often a table is put back before its triggers and another table's count as answering each other for ever. */
const MOST_ROUNDS = 20;

export interface UndoScope {
  objects: JournalObjects;
  catalogue: Catalogue;
  byToken: ReadonlyMap<string, WatchedTable>;
  /** The run itself, and the outsiders' if it journals everyone. */
  runs: number[];
  range: JournalRange;
  isIgnored: IsIgnored;
}

const triggerNames = ({ triggers }: Table): string => listNames(triggers.map(({ name }) => name));

function lossError(loss: Loss, tables: string[]): TidyError {
  if (loss === 'altered') return cannotUndo(tables);
  const reason =
    loss === 'truncated'
      ? `A TRUNCATE of ${listNames(tables)} could not be journalled: it came from another connection, a procedure or a text of several statements. Another connection's rebuilding of a table can look the same.`
      : `A row of ${listNames(tables)}, or the list of those that its cascades reach, is longer than max_allowed_packet.`;
  return new TidyError(
    'CANNOT_UNDO',
    `${reason} Nothing was restored. Call forget() to go on from the present state.`,
  );
}

/** A table comes before those that its triggers write to. Else they would disturb, or trip over, rows that are back already. */
function inRestoringOrder(tables: WatchedTable[]): WatchedTable[] {
  const firing = tables.filter(({ table }) => table.triggers.length > 0);
  const written = new Map(
    firing.map((one) => [one, one.table.triggers.flatMap(({ body = '' }) => scanCode(body, 'mysql').writes)]),
  );
  const writersOf = ({ table }: WatchedTable): WatchedTable[] =>
    firing.filter((one) => written.get(one)?.some((write) => write.table.name === table.name));
  return [
    ...dependencyOrder(firing, writersOf).flatMap(({ members }) => members),
    ...tables.filter((one) => !written.has(one)),
  ];
}

/**
 * One undo, inside one transaction. The app's triggers cannot be turned off, so what they write during it is
 * journalled under the run's negative, and undone in turn.
 */
export class Undo {
  private readonly changes = new Map<WatchedTable, NetChanges>();
  private readonly rounds = new Map<WatchedTable, number>();
  private readonly dependents = new Dependents();
  /** To be given once the transaction has committed. */
  private readonly warnings = new Set<string>();

  constructor(
    private readonly session: Session,
    private readonly scope: UndoScope,
  ) {}

  /** Returns the tables that it touched. */
  async run(entries: Entry[]): Promise<Table[]> {
    await this.take(entries);
    do {
      const waiting = [...this.changes].flatMap(([watched, changes]) => (changes.isRestored ? [] : watched));
      for (const watched of inRestoringOrder(waiting)) {
        await this.restore(watched);
        if (watched.table.triggers.length > 0) await this.takeNewEntries();
      }
      await this.takeNewEntries();
      if (this.isRestored) await this.releaseOrphans();
    } while (!this.isRestored);
    return [...this.changes.keys()].map(({ table }) => table);
  }

  private get isRestored(): boolean {
    return [...this.changes.values()].every(({ isRestored }) => isRestored);
  }

  warn(): void {
    for (const message of this.warnings) warn('CANNOT_UNDO', message);
  }

  /** A write that committed just before its row was locked must be part of this undo: the next would bring the test's values back. */
  private async takeNewEntries(): Promise<void> {
    const { objects, runs, range, byToken } = this.scope;
    const entries = await readEntries(this.session, objects, [...runs, -range.run], range.after);
    const matters = (entry: Entry): boolean =>
      entry.run < 0 || this.changes.get(byToken.get(entry.token) as WatchedTable)?.concerns(entry) === true;
    if (entries.some(matters)) await this.take(entries);
  }

  private async take(entries: Entry[]): Promise<void> {
    const { catalogue, byToken, isIgnored, objects } = this.scope;
    const lost = new Map<Loss, string[]>();
    for (const [token, all] of groupBy(changesIn(entries), (entry) => entry.token)) {
      const watched = byToken.get(token);
      const table = watched?.table ?? catalogue.named(all[0].name);
      const wanted = table && isIgnored(catalogue, table) ? all.filter(({ run }) => run < 0) : all;
      if (wanted.length === 0) continue;
      const loss =
        wanted.map(({ action }) => action).find(isLoss) ??
        ((watched ? this.add(watched, wanted) : await this.passOver(wanted, table)) ? undefined : 'altered');
      if (loss) getOrCreate(lost, loss, () => []).push(watched?.table.label ?? all[0].name);
    }
    const [firstLoss] = lost;
    if (firstLoss) throw lossError(...firstLoss);
    await this.session.script(entryDeletes(objects, entries));
  }

  /** New rows can be deleted by key from a table whose other columns have changed. Earlier ones cannot be put back. */
  private add(watched: WatchedTable, entries: Entry[]): boolean {
    if (entries.some(({ shape }) => !shape.startsWith(watched.keyShape))) return false;
    const changes = getOrCreate(this.changes, watched, () => new NetChanges(watched.key.length));
    for (const entry of entries) changes.add(entry);
    if (watched.table.keepsHistory)
      this.warnings.add(
        `System versioning keeps what the test wrote to "${watched.table.label}" in its history.`,
      );
    return [...changes.rows.values()].every(
      ({ original }) => (original?.shape ?? watched.shape) === watched.shape,
    );
  }

  /** The table has been dropped, and its triggers with it. That is no loss if all its changed rows were the test's. */
  private async passOver(entries: Entry[], namesake: Table | undefined): Promise<boolean> {
    const keyLength = entries.find(({ later }) => later)?.later?.length ?? 0;
    const changes = new NetChanges(keyLength);
    for (const entry of entries) changes.add(entry);
    if (namesake && (await holdingRows(this.session, [namesake])).length > 0)
      this.warnings.add(
        `"${namesake.label}" was made anew, or lost its triggers, so rows that the test wrote to it before may stay.`,
      );
    return ![...changes.rows.values()].some(({ original }) => original);
  }

  /** Runs writes to a table so that only what its triggers write elsewhere is logged. */
  private async loggingSideEffects<T>(table: Table, token: string, write: () => Promise<T>): Promise<T> {
    const { session, scope } = this;
    if (table.triggers.length === 0) return write();
    await session.run(`SET ${UNLOGGED} = '${token}', ${scope.objects.runVariable} = ${-scope.range.run}`);
    try {
      return await restoring(() => session.run(`SET ${UNLOGGED} = ${EVERY_TABLE}, ${RESTORING} = ''`), write);
    } catch (error) {
      if (classifyError(error)) throw error;
      throw failedBecause(
        error,
        'CANNOT_UNDO',
        `The undo fires the triggers of "${table.label}", ${triggerNames(table)}, which MySQL cannot turn off. ` +
          `Nothing was restored. Ignore that table, or have the trigger do nothing while ${UNLOGGED} is set.`,
      );
    }
  }

  private async restore(watched: WatchedTable): Promise<void> {
    const { session } = this;
    const { table, token } = watched;
    this.rounds.set(watched, (this.rounds.get(watched) ?? 0) + 1);
    if ((this.rounds.get(watched) ?? 0) > MOST_ROUNDS) throw this.endlessError();
    const rows = this.changes.get(watched)?.takeUnrestored() ?? [];
    await this.dependents.note(session, watched, rows);
    const isExact = await this.loggingSideEffects(table, token, () => restoreTable(session, watched, rows));
    if (!isExact)
      this.warnings.add(
        `A row of "${table.label}" is back, but the server has stored one of its values in another form.`,
      );
  }

  private endlessError(): TidyError {
    const tables = [...this.rounds].flatMap(([{ table }, rounds]) => (rounds > 1 ? table : []));
    const triggers = unique(tables.flatMap((table) => table.triggers.map(({ name }) => name)));
    return new TidyError(
      'CANNOT_UNDO',
      `${triggers.length > 0 ? `The triggers ${listNames(triggers)} change` : 'Something changes'} ${listTables(tables)} again ` +
        'each time that they are put back. Nothing was restored. Call forget() to go on from the present state.',
    );
  }

  private async releaseOrphans(): Promise<void> {
    const { session, scope } = this;
    const found = await this.dependents.findOrphans(session);
    for (const orphans of found) {
      const { child, parent } = orphans.foreignKey;
      // With the foreign keys off, a seed may have pointed at that key before the test made its row.
      if (!scope.isIgnored(scope.catalogue, child))
        this.warnings.add(
          `A row of "${child.label}" that the test did not write pointed at a row of "${parent.label}" that it did, and now has null there.`,
        );
      const token = [...scope.byToken.values()].find(({ table }) => table === child)?.token ?? '';
      await this.loggingSideEffects(child, token, () => setToNull(session, orphans));
    }
    if (found.length > 0) await this.takeNewEntries();
  }
}
