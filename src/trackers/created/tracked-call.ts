import {
  assignsKey,
  type Capture,
  type Effect,
  isPlainInsert,
  unknownKeys,
  type Write,
} from '../../databases/shared/capture';
import { messageOf } from '../../errors';
import type { Call } from '../../instance/pipeline';
import { actsOnDelete, reachedFrom } from '../../schema/cascades';
import type { HiddenWrite } from '../../schema/hidden-writes';
import { sameColumns, type Table } from '../../schema/table';
import type { Response, Send } from '../../sequelize/driver';
import { insertClauses } from '../../sql/clauses';
import { wrappedBy } from '../../sql/statement-code';
import { labelOf, type Statement, verbOf } from '../../sql/statements';
import { mayHaveRunInPart } from '../partial-failure';
import { type ClassifiedWrites, createsRows, type WriteClassifier } from './classify-writes';
import type { DdlFollower } from './ddl-follower';
import { describeHiddenWrite, type HiddenCode } from './hidden-code';
import { RecordUpdater } from './record-updater';
import type { Records } from './records';
import { Reporter } from './reporter';
import { changesStay, type Finding, rowsChanged, rowsStay } from './reports';
import type { Subscribers } from './subscribers';
import { holdingOtherRows } from './truncated-rows';
import type { IsUndone } from './undone-by-others';

/** What the recorder has, and each call needs. */
export interface RecorderParts {
  records: Records;
  ddl: DdlFollower;
  hiddenCode: HiddenCode;
  subscribers: Subscribers;
  classifier: WriteClassifier;
  capture: Capture;
}

/** Statements after which a table may hold the same rows, or none, in another file. */
const rewritesTables = ({ kind, tokens }: Statement): boolean =>
  kind === 'ddl' ||
  kind === 'truncate' ||
  /^(VACUUM|CLUSTER|OPTIMIZE|REPAIR|DO|CALL)$/.test(tokens[0]?.keyword ?? '');

/** An upsert that sets the key of a row which it finds by another unique index. */
const mayMoveRow = ({ statement, table }: Write): boolean =>
  statement.kind === 'insert' &&
  (table.uniques.some((columns) => !sameColumns(columns, table.key)) || table.hasComplexUnique) &&
  insertClauses(statement).conflict === 'update' &&
  assignsKey(statement, table);

/** One call of the app's that has been classified, on its way through capture and record. */
export class TrackedCall {
  private readonly effects: Effect[] = [];
  private readonly reporter: Reporter;
  private readonly updater: RecordUpdater;
  private truncatedOthers: Table[] = [];

  constructor(
    private readonly parts: RecorderParts,
    private readonly call: Call,
    private readonly writes: ClassifiedWrites,
    private readonly hidden: HiddenWrite[],
    private readonly isUndone: IsUndone,
  ) {
    this.reporter = new Reporter(call, parts.subscribers, writes.catalogue);
    this.updater = new RecordUpdater(parts.records, call, parts.subscribers, writes.catalogue, this.reporter);
  }

  async capture(next: Send): Promise<Response> {
    const { call, writes, parts } = this;
    for (const { statement, table } of writes.all) {
      if (createsRows(statement))
        for (const subscriber of parts.subscribers.of(writes.catalogue, table))
          subscriber.beforeInsert(table);
    }
    if (!writes.plainInsert && !call.statements.every(isPlainInsert)) await this.lookBefore();
    for (const { table } of writes.all) this.reportEngine(table);
    if (writes.toCapture.length === 0) return next(call.request);
    return parts.capture(writes.toCapture, call, next, (effect) => this.effects.push(effect));
  }

  /** Before the write, and for good: neither its failure nor a rollback takes it back. */
  private reportEngine(table: Table): void {
    const { label, engineWithoutRollback: engine } = table;
    if (!engine) return;
    const finding = rowsStay(
      label,
      `${engine} has no transactions and keeps the rows of a statement that fails`,
    );
    for (const { reports } of this.parts.subscribers.of(this.writes.catalogue, table))
      reports[finding.code].add(finding).onCommit();
  }

  /** Notes what the call may destroy the evidence of. */
  private async lookBefore(): Promise<void> {
    const { call, updater, parts } = this;
    const { catalogue, truncated, all } = this.writes;
    if (call.statements.some(rewritesTables)) await updater.dropReplacedTables();
    if (!catalogue) return;

    const deletedFrom = all.flatMap(({ statement, table }) =>
      statement.kind === 'delete' ? [table, ...reachedFrom(table, actsOnDelete)] : [],
    );
    await updater.noteVisibleRows([...truncated, ...deletedFrom]);
    for (const { table } of all.filter(mayMoveRow)) await updater.checkRows(table);
    const watched = truncated.filter(
      (table) => !this.isUndone(table.label) && parts.classifier.watchesChanges(table, catalogue),
    );
    this.truncatedOthers = await holdingOtherRows(call.session, watched, parts.records);
  }

  /** All that {@link record} would do for the usual `create`. False, with nothing done, for any other call. */
  recordPlainInsert(): boolean {
    const { call, effects, writes, hidden, updater } = this;
    const effect = writes.plainInsert && hidden.length === 0 && effects.length === 1 ? effects[0] : undefined;
    return (
      effect !== undefined && !this.parts.hiddenCode.couldNotAsk(call) && updater.applyIfOnlyInserted(effect)
    );
  }

  async record(): Promise<void> {
    const { call, writes, updater, reporter } = this;
    const { ddl } = this.parts;
    for (const effect of this.effects.concat(writes.uncapturable.map(unknownKeys))) await this.apply(effect);
    for (const statement of writes.toUnknownTables) {
      if (statement.kind === 'insert') ddl.noteInsert(statement, []);
      const label = labelOf(statement.table ?? { name: '' });
      // SQLite's own tables hold counters and statistics.
      if (!label.startsWith('sqlite_') && (createsRows(statement) || !this.isUndone(label)))
        reporter.report(
          (createsRows(statement) ? rowsStay : changesStay)(
            label,
            'a view, or another relation whose keys cannot be known, was written to',
          ),
        );
    }
    this.reportHiddenWrites();
    for (const table of this.truncatedOthers) this.reportChangedRows(table);
    for (const statement of call.statements.flatMap((outer) => wrappedBy(outer) ?? outer)) {
      if (statement.kind === 'ddl' || statement.kind === 'truncate')
        await ddl.follow(statement, updater, writes);
    }
    if (call.statements.some(rewritesTables)) await updater.acceptTables();
  }

  private async apply(effect: Effect): Promise<void> {
    const { statement, table } = effect;
    const { created, changedOthers } = await this.updater.apply(effect);
    if (statement.kind === 'insert') this.parts.ddl.noteInsert(statement, created);
    // A row of the test's that a trigger or a generated column has given another key looks like someone else's.
    const mayRekey = table.triggers.length > 0 ? changedOthers : table.key.some(({ generated }) => generated);
    if (statement.kind === 'update' && mayRekey) await this.updater.confirmAll([table]);
    if (changedOthers) this.reportChangedRows(table);
    else if (
      effect.keysUnknown &&
      !effect.overwritten &&
      !createsRows(statement) &&
      !this.isUndone(table.label)
    )
      this.reporter.report(
        changesStay(table.label, `it cannot be known which rows a raw ${verbOf(statement)} reached`),
      );
  }

  /** Rows that could not be tracked are the test's own too, and changing those is no cause for alarm. */
  private reportChangedRows(table: Table): void {
    const { label } = table;
    if (!this.isUndone(label) && !this.parts.records.incomplete.has(label))
      this.reporter.report(rowsChanged(label));
  }

  private reportHiddenWrites(): void {
    const { call, writes, reporter } = this;
    for (const finding of this.findingsOf(this.hidden)) reporter.report(finding);
    if (this.parts.hiddenCode.couldNotAsk(call))
      reporter.reportAtClean(async (session) =>
        this.findingsOf(await this.parts.hiddenCode.findAgain(call, writes, session)),
      );
  }

  private findingsOf(hidden: HiddenWrite[]): Finding[] {
    return hidden.flatMap((write) => {
      const finding = describeHiddenWrite(write, this.writes.catalogue, this.writes.scope);
      if (this.isUndone(finding.name)) return [];
      if (write.event === 'insert') this.parts.records.incomplete.add(finding.name);
      return write.event && this.parts.ddl.temporary.has(write.name) ? [] : finding;
    });
  }

  /** A call that failed may have taken effect in part, and one that got no answer in full. */
  async recordFailure(error: unknown): Promise<void> {
    if (this.call.session.dialect.transactions.isUnanswered(error)) {
      for (const { table, statement } of this.writes.all)
        this.reporter.report(
          (createsRows(statement) ? rowsStay : changesStay)(
            table.label,
            `a write got no answer (${messageOf(error)})`,
          ),
        );
    } else if (mayHaveRunInPart(this.call, error)) {
      for (const write of this.writes.toCapture.concat(this.writes.uncapturable))
        if (createsRows(write.statement)) await this.apply(unknownKeys(write));
    } else {
      for (const effect of this.effects) await this.apply(effect);
      return;
    }
    this.reportHiddenWrites();
  }
}
