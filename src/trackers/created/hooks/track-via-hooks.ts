import { AsyncLocalStorage } from 'node:async_hooks';
import type { Sequelize, Transaction, TransactionOptions } from 'sequelize';
import { errorField, failedBecause, messageOf, TidyError } from '../../../errors';
import { openTransactionError, stillRunningError } from '../../../instance/timeout-errors';
import { patch } from '../../../sequelize/patch';
import { modelTablesAmong, selectsName } from '../../../session/model-tables';
import { restoring } from '../../../session/transact';
import { bestEffort } from '../../../support/best-effort';
import { Deadline, DEFAULT_TIMEOUT } from '../../../support/clock';
import { groupBy, unique } from '../../../support/collections';
import { listTables } from '../../../support/list-names';
import { Mutex } from '../../../support/mutex';
import { createCleaner, type Tracker } from '../../cleaner';
import { stopForClose } from '../../stop-on-close';
import type { CreatedCleaner, PendingRow, TrackCreatedOptions } from '../options';
import { Reports, rowsStay } from '../reports';
import { spellKey } from './certain-keys';
import { DeletionByModels } from './delete-by-models';
import { HookListener } from './hook-listener';
import { type HookRow, stillExists } from './hook-records';
import { isNoSuchTable, ModelTable } from './model-table';
import type { FollowedTransaction } from './write-outcomes';

const UNMATCHED_REASONS = {
  missing: 'recorded keys find no row any more: the rows were hidden, changed or deleted out of sight',
  ambiguous: "the model's primary key finds several rows",
};

class HookTracker implements Tracker {
  private readonly listener: HookListener;
  private readonly scopes = new AsyncLocalStorage<object[]>();
  private readonly removing = new Mutex();
  private readonly reports: Reports;
  private readonly timeout: number;
  private layer = 0;
  onDetach: (() => void) | undefined;

  constructor(
    private readonly db: Sequelize,
    private readonly options: TrackCreatedOptions,
  ) {
    this.reports = new Reports(
      options.onUntracked ?? 'warn',
      'Make them with create(), or delete them in the test.',
    );
    this.timeout = options.timeout ?? DEFAULT_TIMEOUT;
    this.listener = new HookListener(db, () => ({ layer: this.layer, scopes: this.scopes.getStore() ?? [] }));
  }

  private isIgnored(label: string): boolean {
    const { ignore = [] } = this.options;
    const dot = label.lastIndexOf('.');
    return selectsName(
      ignore,
      { schema: dot < 0 ? undefined : label.slice(0, dot), name: label.slice(dot + 1) },
      modelTablesAmong(this.db, ignore, (model) => new ModelTable(model)),
    );
  }

  private existing(wanted: (row: HookRow) => boolean): HookRow[] {
    const rows = [...this.listener.records.rows].filter((row) => wanted(row) && stillExists(row));
    const ignored = unique(rows.map(({ table }) => table)).filter(({ label }) => this.isIgnored(label));
    return rows.filter(({ table }) => !ignored.includes(table));
  }

  seal(): void {
    this.layer++;
  }

  async undo(kept: number, stopping: boolean): Promise<TidyError | void> {
    const deadline = new Deadline(this.timeout);
    const isDue = ({ layer }: HookRow): boolean => layer >= kept;
    const { running, records } = this.listener;
    // After stop() there is no later clean for what background work writes meanwhile.
    do {
      const queries = [...running];
      const waiting = new Deadline(this.timeout);
      if (!(await waiting.until(() => !queries.some((query) => running.has(query)))))
        throw stillRunningError(waiting);
      await this.remove(isDue, ({ writes }) => writes.length > 0 || this.existing(isDue).length > 0);
    } while (stopping && running.size + this.existing(isDue).length > 0 && !deadline.passed);
    for (const { table } of stopping ? this.existing(isDue) : [])
      records.unproven.add({
        table: table.label,
        reason: 'the app was still writing when the tracker stopped',
      });
    this.layer = kept;
    for (const row of records.rows) row.layer = Math.min(row.layer, kept);
    return this.report();
  }

  private report(): TidyError | void {
    const { unproven } = this.listener.records;
    const due = [...unproven].filter(
      ({ table, outcome, happened }) =>
        outcome?.state !== 'rolled back' && happened?.() !== false && !this.isIgnored(table),
    );
    unproven.clear();
    for (const [table, entries] of groupBy(due, ({ table }) => table))
      this.reports.add(rowsStay(table, unique(entries.map(({ reason }) => reason)).join('; ')));
    return this.reports.conclude('all');
  }

  detach(): void {
    this.listener.stopListening();
    this.scopes.disable();
    this.onDetach?.();
  }

  pending(): PendingRow[] {
    return this.existing(({ layer }) => layer === this.layer).map(({ table, key }) => ({
      table: table.label,
      key: table.byField(key),
    }));
  }

  forget(): void {
    const { rows, unproven } = this.listener.records;
    for (const row of rows) if (row.layer === this.layer) rows.delete(row);
    unproven.clear();
  }

  scope<T>(work: () => T | Promise<T>): Promise<T> {
    const scope = {};
    const isOwn = ({ scopes }: HookRow): boolean => scopes.includes(scope);
    return restoring(
      () =>
        this.remove(isOwn, ({ writes }) =>
          this.existing(isOwn).some(({ created }) => writes.includes(created)),
        ),
      async () => this.scopes.run([...(this.scopes.getStore() ?? []), scope], work),
    );
  }

  /** Waits for the transactions that `blocks` picks, then deletes the rows that `isDue` picks. */
  private remove(
    isDue: (row: HookRow) => boolean,
    blocks: (open: FollowedTransaction) => boolean,
  ): Promise<void> {
    const { records, outcomes } = this.listener;
    return this.removing.run(async () => {
      const { transaction } = this.options;
      const given = transaction && !Reflect.get(transaction, 'finished') ? transaction : undefined;
      const deadline = new Deadline(this.timeout);
      const isBlocked = (): boolean =>
        [...outcomes.open].some((open) => open !== outcomes.find(undefined, given) && blocks(open));
      if (!(await deadline.until(() => !isBlocked()))) throw openTransactionError(deadline);
      const rows = this.existing(isDue).reverse();
      if (rows.length > 0) await this.delete(rows, given, []);
      records.prune();
    });
  }

  /** Sequelize has no way to limit a wait for a lock, so the query is left to end, and is then rolled back. */
  private async limited<T>(query: Promise<T>): Promise<T> {
    const answer = await new Deadline(this.timeout).race(query.then((value) => ({ value })));
    if (answer) return answer.value;
    throw new TidyError(
      'LOCK_TIMEOUT',
      `Waited ${this.timeout} ms for a lock or a connection, and changed nothing. Look for an open transaction, or raise options.timeout.`,
    );
  }

  private async delete(rows: HookRow[], given: Transaction | undefined, absent: ModelTable[]): Promise<void> {
    const { records, cleaning, outcomes } = this.listener;
    const distinct = [
      ...groupBy(rows, ({ table, key }) =>
        spellKey([table.label, table.searchPath, ...table.keyFields, ...key]),
      ).values(),
    ];
    // In the caller's transaction, a late rollback would take the caller's later work along.
    const step = <T>(query: Promise<T>): Promise<T> => (given ? query : this.limited(query));
    // SQLite alone reads `type`: it takes its write lock at once.
    const starting = this.db.transaction({ transaction: given, type: 'IMMEDIATE' } as TransactionOptions);
    let deletion: DeletionByModels<HookRow> | undefined;
    try {
      const transaction = await step(starting);
      cleaning.set(transaction, undefined);
      deletion = new DeletionByModels(
        distinct.map(([newest]) => newest),
        absent,
        transaction,
        step,
      );
      await deletion.run();
      await transaction.commit();
      const outcome = cleaning.get(transaction) ?? outcomes.committed();
      for (const row of rows) row.deleted = outcome;
      for (const [{ table, mayBeGone }, finding] of deletion.unmatched)
        if (finding === 'ambiguous' || !mayBeGone)
          records.unproven.add({ table: table.label, reason: UNMATCHED_REASONS[finding] });
    } catch (error) {
      const rollback = bestEffort(
        'roll back',
        starting.then((transaction) => transaction.rollback()),
      );
      if (errorField(error, 'code') !== 'LOCK_TIMEOUT') await rollback;
      // A model whose table was never made has no rows to protect.
      const table = deletion?.table;
      if (table && isNoSuchTable(error) && messageOf(error).includes(table.name) && !absent.includes(table))
        return this.delete(rows, given, [...absent, table]);
      const tables = listTables(table ? [table] : unique(rows.map((row) => row.table)));
      throw failedBecause(
        error,
        'CLEAN_FAILED',
        `This happened while cleaning ${tables}, and nothing was removed.`,
      );
    }
  }
}

/** These rest on reading the database itself, or on seeing each statement's result. */
function refuseUnsupported(options: object): void {
  for (const [name, harmless] of Object.entries({
    restartIds: false,
    verify: false,
    onChangedRows: 'ignore',
  })) {
    const value: unknown = Reflect.get(options, name);
    if (value === undefined || value === harmless) continue;
    throw new TidyError(
      'INVALID_ARGUMENT',
      `trackCreated: options.${name} does not work with via: 'hooks', which knows the database only through its models. Leave it out.`,
    );
  }
}

/** `trackCreated` on Sequelize's hooks and QueryInterface, for any dialect. */
export function trackCreatedViaHooks(db: Sequelize, options: TrackCreatedOptions): CreatedCleaner {
  refuseUnsupported(options);
  const tracker = new HookTracker(db, options);
  const cleaner = createCleaner(tracker);
  // No hook runs before the pool is drained.
  const close = db.close.bind(db);
  tracker.onDetach = patch(db, 'close', async () => {
    await stopForClose(cleaner.stop);
    return close();
  });
  return Object.assign(cleaner, {
    pending: () => Promise.resolve(tracker.pending()),
    forget: () => Promise.resolve(tracker.forget()),
    scope: <T>(work: () => T | Promise<T>) => tracker.scope(work),
  });
}
