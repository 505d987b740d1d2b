import type { Model, Transaction } from 'sequelize';
import { TidyError } from '../../errors';
import type { InstanceState } from '../../instance/state';
import type { Table } from '../../schema/table';
import { isCommitted } from '../../sequelize/transactions';
import { addIfNew } from '../../support/collections';
import { rowOfError } from '../../writer/rows';
import { Targets } from '../../writer/targets';
import { type RowSteps, writeRows } from '../../writer/write-rows';
import { atomically, type WriteTransaction } from '../../writer/write-transaction';
import type { SaveOptions } from '../factory-types';
import type { Draft } from './draft';
import { explainFailure } from './explain-failure';
import { isDuplicate, isFromDatabase, isIdTaken } from './failures';
import { runHooksAndFill } from './hooked-rows';
import { InstanceGraph } from './instance-graph';
import { Lessons } from './lessons';
import { RowFiller } from './row-filler';
import { UndoLog } from './undo-log';
import { collisionsOf, exhaustedBy } from './unique-values';
import { watchReads } from './watch-reads';

/** A race ends a try only if another process takes the same value in the same moment. */
const TRIES = 20;

/** One call of `saveAll`, which may take several tries. */
export class Save {
  private readonly log = new UndoLog();
  private readonly lessons = new Lessons();
  private graph: InstanceGraph | undefined;
  /** Tables whose counters have given an id that was taken. */
  private readonly lagging = new Set<Table>();
  /** A duplicate that is worth another try only if a made-up value has caused it. */
  private duplicate: { error: TidyError; search: string } | undefined;
  /** What a factory's callback has thrown, which is the caller's own. */
  private thrown: { error: unknown } | undefined;
  /** The transaction of a try that has written all its rows. */
  private writtenIn: Transaction | undefined;

  constructor(
    private readonly state: InstanceState,
    private readonly instances: readonly Model[],
    private readonly options: SaveOptions,
  ) {}

  async run(): Promise<void> {
    let failure: unknown;
    for (let tries = 1; ; tries++) {
      try {
        return await atomically(this.state, this.options, (writing) => this.write(writing));
      } catch (error) {
        // An `afterCommit` hook has failed. The rows are in, so there is nothing to take back or to try again.
        if (this.writtenIn && isCommitted(this.writtenIn)) throw error;
        const row = rowOfError(error);
        const draft = row && this.graph?.drafts.get(row);
        // What a guess has led to would only mislead.
        if (this.lessons.guesses === 0) failure = draft ? explainFailure(draft, error as TidyError) : error;
        const isWorthRetrying =
          !this.thrown && tries < TRIES && error instanceof TidyError && (await this.learnFrom(error, draft));
        this.log.undo();
        if (!isWorthRetrying) throw this.thrown ? this.thrown.error : failure;
      }
    }
  }

  private async write(writing: WriteTransaction): Promise<void> {
    const { db, dialect, catalogues } = this.state;
    const { session, transaction } = writing;
    const { hooks = true } = this.options;
    this.graph = undefined;
    if (this.duplicate && (await session.value(this.duplicate.search)) === undefined)
      throw this.duplicate.error;
    const reusedByAll = [...this.lessons.shared];
    for (const model of this.lessons.fullModels) {
      const order = model.primaryKeyAttributes.map((name) => [name, 'ASC']);
      const found = await writing.runAppCode(() =>
        model.unscoped().findOne({ order, transaction, hooks: false } as object),
      );
      if (found) reusedByAll.push(found);
    }
    const graph = (this.graph = new InstanceGraph(
      new Targets(db, dialect, await catalogues.fresh(session)),
      this.log,
      (draft, column) => this.lessons.shapeOf(draft, column),
      reusedByAll,
      this.options.hookOptions,
    ));
    if (this.lagging.size > 0) await dialect.counters.advance(session, [...this.lagging]);
    const filler = new RowFiller(writing, graph, this.lessons, hooks);
    graph.add(this.instances);
    await filler.completeNewRows();
    const watches: (() => void)[] = [];
    const supervise = async (draft: Draft, steps: RowSteps): Promise<void> => {
      draft.noteStated();
      const reads = (draft.reads = new Set<string>());
      watches.push(
        watchReads(draft.instance as Model, (name) => {
          reads.delete(name);
          reads.add(name);
        }),
      );
      await runHooksAndFill(writing, filler, draft, steps);
      draft.leftEmpty = draft.emptyColumns();
      reads.clear();
    };
    await writeRows(writing, graph.rows, [], {
      hooks,
      supervise(row, steps) {
        const draft = graph.drafts.get(row);
        return draft && supervise(draft, steps);
      },
    }).finally(() => watches.forEach((stop) => stop()));
    for (const { parts } of graph.drafts.values()) {
      const { afterCreate } = parts;
      if (!afterCreate) continue;
      await writing
        .runAppCode(() => afterCreate(transaction))
        .catch((error: unknown) => {
          this.thrown = { error };
          throw error;
        });
    }
    this.writtenIn = transaction;
  }

  /** Whether another try may end otherwise. */
  private async learnFrom(error: TidyError, draft: Draft | undefined): Promise<boolean> {
    const { lessons, graph } = this;
    const exhausted = exhaustedBy.get(error);
    if (exhausted?.madeFor) return lessons.noteFull(exhausted);
    if (!/^(ROW_REJECTED|VALIDATION_FAILED)$/.test(error.code) || !graph) return false;
    this.duplicate = undefined;
    if (/^(conflict|rolled back)$/.test(this.state.dialect.classifyError(error.cause) ?? '')) {
      lessons.isRace = true;
      return !this.options.transaction;
    }
    if (!draft) return false;
    if (!isFromDatabase(draft) || !isDuplicate(error)) return lessons.learn(draft, error);
    const { table } = draft.target;
    if (isIdTaken(draft, error) && addIfNew(this.lagging, table)) return true;
    lessons.isRace = true;
    const collisions = collisionsOf(draft);
    if (collisions.length === 0) return lessons.learn(draft, error);
    this.duplicate = {
      error,
      search: `SELECT 1 FROM ${table.from} WHERE ${collisions.join(' OR ')} LIMIT 1`,
    };
    return true;
  }
}
