import { AsyncLocalStorage } from 'node:async_hooks';
import { errorField, type TidyError } from '../../errors';
import { withCleanerSession } from '../../instance/open-session';
import { hasWritten, type OpenTransaction } from '../../instance/open-transactions';
import type { InstanceState } from '../../instance/state';
import { openTransactionError } from '../../instance/timeout-errors';
import { identifyingColumns, type Table } from '../../schema/table';
import { transactionInternals } from '../../sequelize/internals';
import { isFinished } from '../../sequelize/transactions';
import { decodeKey } from '../../session/key-conditions';
import type { Session } from '../../session/session';
import { restoring, withLockTimeout } from '../../session/transact';
import { Deadline, DEFAULT_TIMEOUT } from '../../support/clock';
import { groupBy } from '../../support/collections';
import { listTables } from '../../support/list-names';
import { cleanFailed } from '../../tables/rights';
import { joinProblems, type Tracker } from '../cleaner';
import { IgnoreList } from '../ignore-list';
import { LONGEST_PAUSE } from '../pending-writes';
import type { PendingRow, TrackCreatedOptions } from './options';
import { type Recorder, RECORDER } from './recorder';
import { type CreatedRow, keyOf, type Layer } from './records';
import { removeRows } from './remove-rows';
import { Reporter } from './reporter';
import { Reports } from './reports';
import { type Subscriber, Subscribers } from './subscribers';
import { TableIdentities } from './table-identities';
import { undoneByOthers } from './undone-by-others';

const oldestFirst = (a: CreatedRow, b: CreatedRow): number => a.sequence - b.sequence;

export class CreatedTracker implements Tracker, Subscriber {
  readonly ignore: IgnoreList;
  private readonly recorder: Recorder;
  private readonly stack: Layer[] = [new Set()];
  private readonly scopes = new AsyncLocalStorage<Layer[]>();
  private readonly openScopes = new Set<Layer>();
  private readonly touched = new Map<string, Table>();
  readonly reports: Subscriber['reports'];
  readonly putOff: Subscriber['putOff'] = new Set();
  onDetach: (() => void) | undefined;

  constructor(
    private readonly instance: InstanceState,
    private readonly options: TrackCreatedOptions,
  ) {
    this.ignore = new IgnoreList(instance, options.ignore);
    const advice = 'To undo that too, use trackChanges.';
    this.reports = {
      UNTRACKED_ROWS: new Reports(options.onUntracked ?? 'warn', advice),
      CHANGED_ROWS: new Reports(options.onChangedRows ?? 'warn', advice),
    };
    this.recorder = instance.part(RECORDER);
    this.recorder.add(this);
  }

  private get current(): Layer {
    return this.stack.at(-1) as Layer;
  }

  private newDeadline(): Deadline {
    return new Deadline(this.options.timeout ?? DEFAULT_TIMEOUT);
  }

  layers(): Layer[] {
    return [this.current, ...(this.scopes.getStore() ?? [])];
  }

  beforeInsert(table: Table): void {
    if (this.options.restartIds) this.touched.set(table.sql, table);
  }

  seal(): void {
    this.stack.push(new Set());
    this.recorder.nextTest();
  }

  async undo(kept: number, stopping: boolean): Promise<TidyError | void> {
    const { UNTRACKED_ROWS: untracked, CHANGED_ROWS: changed } = this.reports;
    const isQuiet = await this.removeUntilQuiet(this.stack.slice(kept), stopping);
    // Rows that concurrent code created meanwhile are in a layer that is about to go. The next clean takes them.
    for (const layer of this.stack.splice(kept + 1)) for (const row of layer) this.adopt(row);
    if (stopping && !isQuiet)
      untracked.add({
        code: 'UNTRACKED_ROWS',
        name: 'stop()',
        text: 'background work was still writing when the tracker stopped, so its last rows will stay. Await it, or end it first.',
      });
    this.recorder.nextTest();
    return joinProblems([untracked.conclude('all'), changed.conclude('committed')]);
  }

  /** What background work writes during the clean belongs to the test too. False if it does not let up. */
  private async removeUntilQuiet(layers: Layer[], stopping: boolean): Promise<boolean> {
    const { pendingWrites } = this.recorder;
    let deadline = this.newDeadline();
    const overall = deadline;
    const patience = new Deadline(stopping ? deadline.timeout : Math.min(deadline.timeout, LONGEST_PAUSE));
    if (pendingWrites.isBusy) await pendingWrites.drain(patience);
    for (;;) {
      const [arrived, isLast] = [pendingWrites.arrived, patience.passed];
      const isQuiet = (): boolean => pendingWrites.arrived === arrived && !pendingWrites.isBusy;
      await pendingWrites.settle(deadline);
      const isRemoved = await this.remove(layers, deadline, hasWritten, true).then(
        () => true,
        (error: unknown) => {
          // A row that points at the test's may have come from that work, in a transaction.
          if (overall.passed || isQuiet() || errorField(error, 'code') !== 'ROW_REFERENCED') throw error;
          return false;
        },
      );
      if (isRemoved && (isQuiet() || isLast)) return isQuiet();
      await pendingWrites.drain(patience);
      deadline = this.newDeadline();
    }
  }

  private adopt(row: CreatedRow): void {
    row.layers = [...row.layers, this.current];
    this.current.add(row);
  }

  detach(): void {
    this.recorder.remove(this);
    this.onDetach?.();
    this.scopes.disable();
  }

  pending(): PendingRow[] {
    const dialect = this.instance.dialect;
    return [...this.current].sort(oldestFirst).map((row) => {
      const { table } = row.tableRecords;
      return { table: table.label, key: decodeKey(dialect, identifyingColumns(table), keyOf(row)) };
    });
  }

  forget(): void {
    const own = [this.current, ...this.openScopes];
    for (const row of this.current) {
      for (const layer of own) layer.delete(row);
      row.layers = row.layers.filter((layer) => layer.has(row));
      if (row.layers.length === 0) row.tableRecords.remove(row);
    }
    for (const reports of Object.values(this.reports)) reports.clear();
    this.putOff.clear();
  }

  async scope<T>(work: () => T | Promise<T>): Promise<T> {
    const layer: Layer = new Set();
    const hasOwnRows = (open: OpenTransaction): boolean =>
      [...layer].some(({ transaction }) => transaction === open);
    const remove = (): Promise<void> =>
      this.remove([layer], this.newDeadline(), hasOwnRows, false).finally(() => {
        this.openScopes.delete(layer);
        for (const reports of Object.values(this.reports)) reports.warn('committed');
      });
    this.openScopes.add(layer);
    // If both fail, the test's error is the one to show; the rows stay recorded for clean().
    return restoring(remove, async () => this.scopes.run([...(this.scopes.getStore() ?? []), layer], work));
  }

  /** Waits for the transactions that `blocks` picks, then removes the layers' rows. With `pause`, new writes wait meanwhile. */
  private async remove(
    layers: Layer[],
    deadline: Deadline,
    blocks: (open: OpenTransaction) => boolean,
    pause: boolean,
  ): Promise<void> {
    const { removing, pendingWrites } = this.recorder;
    const given = this.options.transaction;
    const transaction = given && !isFinished(given) ? given : undefined;
    const foreign = (): OpenTransaction[] =>
      this.instance.transactions
        .list()
        .filter(
          ({ connection }) => !transaction || connection !== transactionInternals(transaction).connection,
        );
    const blocking = foreign().filter(blocks);
    if (!(await deadline.until(() => !foreign().some((open) => blocking.includes(open)))))
      throw openTransactionError(deadline);

    await removing.run(async () => {
      if (layers.every((layer) => layer.size === 0) && this.touched.size + this.putOff.size === 0) return;
      await withCleanerSession(this.instance, { transaction, deadline }, (session) => {
        const removeNow = async (): Promise<void> => {
          // Work that began while the connection was sought.
          if (pause)
            await new Deadline(LONGEST_PAUSE).until(
              () => !pendingWrites.isRunning && !foreign().some(blocks),
            );
          const open = new Set<OpenTransaction | undefined>(foreign());
          const rows = layers.flatMap((layer) => [...layer]).filter((row) => !open.has(row.transaction));
          if (rows.length > 0) await this.removeOn(session, rows.sort(oldestFirst).reverse(), deadline);
          await this.restartIds(session, deadline);
          await this.searchPutOff(session);
        };
        return pause ? pendingWrites.pausing(removeNow) : removeNow();
      });
    });
  }

  private async removeOn(session: Session, rows: CreatedRow[], deadline: Deadline): Promise<void> {
    const { records, ddl, hiddenCode } = this.recorder;
    const { transactions } = this.instance;
    const { catalogue, tables, findings } = await removeRows(this.instance, session, rows, deadline);
    for (const [{ table }, removed] of groupBy(rows, (row) => row.tableRecords))
      transactions.onRollback(session.connection, { table, run: records.remove(removed) });
    ddl.prune();
    const isUndone = undoneByOthers(this.instance, session);
    const fired = (await hiddenCode.firedByClean(session, tables, catalogue)).filter(
      ({ name }) => !isUndone(name),
    );
    const reporter = new Reporter({ session, transactions }, new Subscribers([this]), catalogue);
    for (const finding of [...findings, ...fired]) reporter.report(finding);
  }

  private async searchPutOff(session: Session): Promise<void> {
    const { transactions, catalogues } = this.instance;
    for (const search of this.putOff) {
      const findings = await search(session);
      const reporter = new Reporter({ session, transactions }, new Subscribers([this]), catalogues.current);
      for (const finding of findings) reporter.report(finding);
      this.putOff.delete(search);
    }
  }

  private async restartIds(session: Session, deadline: Deadline): Promise<void> {
    const touched = [...this.touched.values()];
    this.touched.clear();
    if (touched.length === 0) return;
    try {
      const { catalogues, transactions } = this.instance;
      const catalogue = await catalogues.fresh(session);
      await withLockTimeout(session, deadline, () =>
        session.dialect.counters.restart(
          session,
          touched.flatMap((table) => catalogue.find(table) ?? []),
        ),
      );
      // Where that is DDL, the tables of kept rows must not pass for replaced.
      if (!catalogues.current)
        await new TableIdentities({ session, transactions, catalogues }, this.recorder.records).acceptAll();
    } catch (error) {
      throw cleanFailed(
        session.dialect,
        error,
        `The rows were removed, but the ids of ${listTables(touched)} were not restarted.`,
      );
    }
  }
}
