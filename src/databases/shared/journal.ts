import type { SqlRunner } from '../../contracts/sql-runner';
import { TidyError, warn } from '../../errors';
import type { Call } from '../../instance/pipeline';
import type { Catalogue } from '../../schema/catalogue';
import { OWN_PREFIX, type ForeignKey, type Table } from '../../schema/table';
import type { Response, Send } from '../../sequelize/driver';
import type { Connection } from '../../sequelize/internals';
import type { Session } from '../../session/session';
import type { Deadline } from '../../support/clock';
import { listNames, listTables } from '../../support/list-names';

/** Raise this, and migrate, whenever the journal's tables or the meaning of their rows change. */
export const JOURNAL_FORMAT = 1;

/** The layer of entries that no `keep()` has sealed. It is above all others, so `layer > n` includes it. */
export const OPEN_LAYER = 2 ** 31 - 1;

/** A run is all the trackers of one Sequelize instance, from the first one's start to the last one's stop. */
export interface RunSettings {
  /** Journal every connection's writes, not only this instance's. */
  everyone: boolean;
  /** Names of tables that a recovery is to leave alone. */
  ignored: string[];
  /** Other databases on the server get no triggers, even if a statement writes there. */
  isConfined?: boolean;
}

/** The entries of one run whose layer is higher than `after`. Each `keep()` ends a layer. */
export interface JournalRange {
  run: number;
  after: number;
}

export type IsIgnored = (catalogue: Catalogue, table: Table) => boolean;

export interface PendingChange {
  table: string;
  /** By column name. In a table with no key, every column. */
  key: Record<string, unknown>;
  action: 'insert' | 'update' | 'delete';
}

export interface StoredRun {
  id: number;
  ignored: string[];
  entries: number;
  isLive: boolean;
}

/** Where the counters stand. */
export interface CounterReader {
  read(session: SqlRunner): Promise<{ name: string; value: string | null }[]>;
  namesOf(table: Table): string[];
}

/** Something was journalled after the last undo, so the run was not uninstalled. */
export class NewEntries extends Error {}

/** One database's way of journalling, for one run. */
export interface Journal {
  /** The quoted name of the table of entries, with columns `run` and `layer`. Known once it is found or installed. */
  readonly table: string;
  readonly counters: CounterReader;
  /** Gives `work` a connection to itself. During a `call`, that may be the call's. */
  withSession<T>(deadline: Deadline, work: (session: Session) => Promise<T>, call?: Call): Promise<T>;
  /** Whether a journal is there. Throws if its format is unknown. */
  find(session: Session, deadline: Deadline): Promise<boolean>;
  /** Makes what is missing, and enters or updates the run. */
  install(session: Session, deadline: Deadline, settings: RunSettings, isIgnored: IsIgnored): Promise<void>;
  /** Before entries are sealed, listed or dropped: mends the journal, and shows other runs that this one is in use. */
  attend(session: Session, deadline: Deadline): Promise<void>;
  /** The runs besides this one, the one that wrote last first. */
  otherRuns(session: Session): Promise<StoredRun[]>;
  /** Sends a call of the app's so that its writes are journalled. `calledCode` has the routines that each statement runs, if they are known. */
  send(call: Call, next: Send, calledCode?: string[]): Promise<Response>;
  /** Readies a pooled connection, whose user may bypass Sequelize. */
  prepare?(connection: Connection): Promise<void> | undefined;
  /** Before a read or a `BEGIN`, where the triggers of a table that a transaction has read cannot be changed. */
  beforeRead?(call: Call): Promise<void>;
  /** Puts the rows back and deletes the entries, all or nothing. Returns the tables that it touched. */
  undo(session: Session, range: JournalRange, isIgnored: IsIgnored, deadline: Deadline): Promise<Table[]>;
  pending(session: Session, range: JournalRange, isIgnored: IsIgnored): Promise<PendingChange[]>;
  /** Strikes out these runs, and takes everything away if no other remains. With `onlyIfClean` it may throw {@link NewEntries}. */
  uninstall(session: Session, runs: number[], deadline: Deadline, onlyIfClean?: boolean): Promise<void>;
  /** Lets go of connections. A run that has not been uninstalled is dead from here on. */
  disconnect(): Promise<void>;
}

export const inRange = ({ run, after }: JournalRange): string => `run = ${run} AND layer > ${after}`;

export function checkFormat(found: unknown): void {
  if (Number(found) === JOURNAL_FORMAT) return;
  throw new TidyError(
    'JOURNAL_VERSION',
    `The database holds a sequelize-tidy journal in format ${String(found)}, and this version reads format ${JOURNAL_FORMAT}. ` +
      'Nothing was changed. Run recoverChanges with the version that wrote it.',
  );
}

export function cannotUndo(tables: string[], cause?: unknown): TidyError {
  return new TidyError(
    'CANNOT_UNDO',
    `A table was dropped or altered after its rows were changed: ${listNames(tables)}. DDL is not undone. ` +
      'Nothing was restored. Call forget() to go on from the present state, and change the schema only between tests.',
    { cause },
  );
}

export const DEPENDENT_ROW_ADVICE =
  "Nothing was restored. Remove that row, or use connections: 'all' if a process under test wrote it.";

export const rowReferenced = ({ child, parent }: ForeignKey): TidyError =>
  new TidyError(
    'ROW_REFERENCED',
    `A row of "${child.label}" that the test did not write depends on a row of "${parent.label}" that it did. ${DEPENDENT_ROW_ADVICE}`,
  );

export function warnOfLostJournal(): void {
  warn(
    'CANNOT_UNDO',
    'The journal of trackChanges was emptied or dropped, so the changes made until then are not undone. ' +
      `Have helpers that clear every table skip those named "${OWN_PREFIX}…".`,
  );
}

export function warnOfUnwatchedRows(tables: Table[]): void {
  if (tables.length === 0) return;
  warn(
    'CANNOT_UNDO',
    `${listTables(tables)} got rows before trackChanges could put triggers there. Those rows stay.`,
  );
}

export function warnOfLostConnection(): void {
  warn(
    'CANNOT_UNDO',
    "The tracker's own connection was lost. Other connections' writes were not journalled until now, and stay.",
  );
}

export function warnOfRivalRun(): void {
  warn(
    'CANNOT_UNDO',
    "Another tracker with connections: 'all' is in use on this database, so each may undo the other's rows or leave its own. " +
      'Run one worker, or give each a database of its own.',
  );
}
