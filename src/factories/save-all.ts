import type { Model } from 'sequelize';
import { TidyError } from '../errors';
import { instanceStateOf } from '../instance-state-of';
import type { InstanceState } from '../instance/state';
import type { Table } from '../schema/catalogue';
import { aTransaction, isInstance, type SequelizeOrModels } from '../sequelize/argument-checks';
import { checkArgument, checkOptions, flag, listOf } from '../support/options';
import { rowOfError } from '../writer/rows';
import { Targets } from '../writer/targets';
import { writeRows } from '../writer/write-rows';
import { atomically, type WriteTransaction } from '../writer/write-transaction';
import type { SaveOptions } from './factory-types';
import { explainFailure, isDuplicate, isIdTaken, leftEmptyByTriggers } from './saving/failures';
import { runHooksAndFill } from './saving/hooked-rows';
import { InstanceGraph } from './saving/instance-graph';
import { labelOfColumn, type Lessons, RowFiller } from './saving/row-filler';
import { UndoLog } from './saving/undo-log';
import { collisionsOf } from './saving/unique-values';

export const saveRules = { transaction: aTransaction, hooks: flag };

/** A race ends a try only if another process takes the same value in the same moment. */
const TRIES = 20;

/** One call of `saveAll`, which may take several tries. */
class Save {
  private readonly log = new UndoLog();
  private readonly lessons: Lessons = { isRace: false, unfilled: new Set() };
  private graph: InstanceGraph | undefined;
  private readonly lagging = new Set<Table>();
  /** A duplicate that is worth another try only if a made-up value has caused it. */
  private duplicate: { error: TidyError; search: string } | undefined;
  /** What a factory's callback has thrown, which is the caller's own. */
  private thrown: { error: unknown } | undefined;

  constructor(
    private readonly state: InstanceState,
    private readonly instances: readonly Model[],
    private readonly options: SaveOptions,
  ) {}

  async run(): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        return await atomically(this.state, this.options, (writing) => this.write(writing));
      } catch (error) {
        const row = rowOfError(error);
        const draft = row && this.graph?.drafts.get(row);
        const failure = this.thrown
          ? this.thrown.error
          : draft?.rules
            ? explainFailure(draft, error as TidyError)
            : error;
        const isWorthRetrying =
          !this.thrown && tries < TRIES && error instanceof TidyError && this.learnFrom(error);
        this.log.undo();
        if (!isWorthRetrying) throw failure;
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
    const graph = (this.graph = new InstanceGraph(
      new Targets(db, dialect, await catalogues.fresh(session)),
      this.log,
    ));
    if (this.lagging.size > 0) await dialect.counters.advance(session, [...this.lagging]);
    const filler = new RowFiller(writing, graph, this.lessons, hooks);
    graph.add(this.instances);
    await filler.completeNewRows();
    await writeRows(writing, graph.rows, [], {
      hooks,
      supervise(row, steps) {
        const draft = graph.drafts.get(row);
        return draft && runHooksAndFill(writing, filler, draft, steps);
      },
    });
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
  }

  /** Whether another try may end otherwise. */
  private learnFrom(error: TidyError): boolean {
    const { lessons, graph } = this;
    if (error.code !== 'ROW_REJECTED' || !graph) return false;
    this.duplicate = undefined;
    if (/^(conflict|rolled back)$/.test(this.state.dialect.classifyError(error.cause) ?? '')) {
      lessons.isRace = true;
      return !this.options.transaction;
    }
    const row = rowOfError(error);
    const draft = row && graph.drafts.get(row);
    if (!draft) return false;
    if (!isDuplicate(error)) {
      const { size } = lessons.unfilled;
      for (const column of leftEmptyByTriggers(draft, error))
        lessons.unfilled.add(labelOfColumn(draft, column));
      return lessons.unfilled.size > size;
    }
    const { table } = draft.target;
    if (isIdTaken(draft, error) && !this.lagging.has(table)) return Boolean(this.lagging.add(table));
    const collisions = collisionsOf(draft);
    this.duplicate = {
      error,
      search: `SELECT 1 FROM ${table.from} WHERE ${collisions.join(' OR ')} LIMIT 1`,
    };
    lessons.isRace = true;
    return collisions.length > 0;
  }
}

/**
 * Inserts unsaved instances, and the unsaved ones that they hold under their associations' names: parents first,
 * in bulk, in one transaction. If it fails, nothing is written and the instances are unsaved still.
 *
 * @example
 * const ann = User.build({ email: 'ann@example.test' });
 * await saveAll(db, [posts.build({ author: ann }), ann]);
 */
export async function saveAll<Instances extends readonly Model[]>(
  db: SequelizeOrModels,
  instances: readonly [...Instances],
  options: SaveOptions = {},
): Promise<Instances> {
  const state = instanceStateOf('saveAll', db);
  checkArgument('saveAll', 'the second argument', instances, listOf('model instances', isInstance));
  checkOptions('saveAll', options, saveRules);
  if (instances.length > 0) await new Save(state, instances, options).run();
  return instances as unknown as Instances;
}
