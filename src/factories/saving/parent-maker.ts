import type { Model } from 'sequelize';
import type { Column, ForeignKey, Table } from '../../schema/table';
import { type AnyModel, instanceInternals } from '../../sequelize/internals';
import { isSameModel, modelOf } from '../../sequelize/model-family';
import { getOrCreate } from '../../support/collections';
import type { Row } from '../../writer/rows';
import type { WriteTransaction } from '../../writer/write-transaction';
import { parentOf, type RequiredParent, withOwner } from '../declared-parents';
import { noParts } from '../generated-parts';
import { InstanceBuilder, reusedFor } from '../instance-builder';
import { setType } from '../polymorphism';
import { defaultRecipeOf, hasDefaultRecipes } from '../recipe';
import { runSteps } from '../steps';
import { foreignKeyOn } from './column-keys';
import type { Draft } from './draft';
import type { InstanceGraph } from './instance-graph';

/** The draft, and those that it was made for. */
function withDependents(draft: Draft | undefined): Draft[] {
  return draft ? [draft, ...withDependents(draft.madeFor)] : [];
}

/** Finds or makes the row that a required foreign key refers to. */
export class ParentMaker {
  /** Rows that were given one of their own descendants, or themselves, as a parent. */
  readonly cycleClosers = new Set<Row>();
  private readonly models = new Map<Table, AnyModel | null>();

  constructor(
    private readonly writing: WriteTransaction,
    private readonly graph: InstanceGraph,
  ) {}

  /** Of this row and those that wait for it, the first that making its parent would come back to. */
  leadsBack(draft: Draft, { parent }: ForeignKey): Draft | undefined {
    const reached = new Set([parent]);
    for (const { foreignKeys } of reached)
      for (const key of foreignKeys)
        if (key.columns.every(({ nullable }) => !nullable)) reached.add(key.parent);
    return withDependents(draft).findLast(({ target }) => reached.has(target.table));
  }

  /**
   * Takes the parents that `build` has made, unless something has taken their place since. `onlyReused` says which:
   * those of models that have a reused row, or the others.
   */
  takeBuilt(draft: Draft, onlyReused: boolean): void {
    const instance = draft.instance as Model;
    for (const [required, built] of draft.parts.parents) {
      const { attribute, key, as, model } = required;
      const reused = reusedFor(draft.reused, model);
      if ((reused !== undefined) !== onlyReused || (as && Reflect.get(instance, as) !== built)) continue;
      const column = draft.target.columnOf(attribute.fieldName);
      const isOpen = draft.isOpen(column);
      if (isOpen && (reused || !this.isOfView(draft, column, model))) {
        this.attach(draft, column, required, reused ?? this.ancestorOf(draft, model) ?? built, key);
        continue;
      }
      if (as) this.graph.log.setRelated(instance, as, undefined);
      if (isOpen) instance.setDataValue(attribute.fieldName, undefined);
    }
  }

  /** A view has no row to make, so the column is then left to its table's foreign key. */
  private isOfView({ row, target }: Draft, column: Column, model: AnyModel): boolean {
    const table = this.graph.homeOf(model, row) ? undefined : foreignKeyOn(target.table, column)?.parent;
    return table !== undefined && !this.graph.homeOf(model, row, table);
  }

  /** A row of this model that waits for the draft, or the draft's own. To take it closes a cycle. */
  private ancestorOf(draft: Draft, model: AnyModel): Model | undefined {
    const ancestor = withDependents(draft).find(
      ({ target }) => target.model && isSameModel(target.model, model),
    );
    if (ancestor) this.cycleClosers.add(draft.row);
    return ancestor?.instance;
  }

  private attach(
    draft: Draft,
    column: Column,
    { as, attribute }: RequiredParent,
    parent: Model,
    key: string,
  ): void {
    const { graph } = this;
    const { length } = graph.rows;
    graph.point(draft.row, column, parent, key);
    this.noteNew(draft, length);
    if (as) graph.log.setRelated(draft.instance as Model, as, parent);
    setType(draft.instance as Model, draft.parts.given, attribute.fieldName, modelOf(parent));
  }

  /** If the graph has gained a row at `index`, notes that it was made for the draft. */
  private noteNew(draft: Draft, index: number): void {
    const row = this.graph.rows[index];
    const made = row && this.graph.drafts.get(row);
    // Once the hooks have run, a parent is written by itself, and cannot wait for this row.
    if (!made || draft.isBeingWritten) return;
    made.madeFor = draft;
    for (const { offspring } of withDependents(draft)) offspring.push(made);
  }

  private build({ parts: { generator }, reused }: Draft, model: AnyModel): Model | Promise<Model> {
    const { writing } = this;
    const settings = {
      caller: 'factory.create',
      generator,
      reused,
      transaction: writing.transaction,
      isForSaving: true,
    };
    const build = (): Model | Promise<Model> =>
      runSteps(new InstanceBuilder(settings).buildImplied(model, {}));
    return hasDefaultRecipes() ? writing.runAppCode(async () => build()) : build();
  }

  /** What the model says that the column refers to. */
  declaredFor(draft: Draft, column: Column): RequiredParent | undefined {
    const attribute = draft.attributeOf(column);
    if (!attribute) return undefined;
    const model = draft.target.model as AnyModel;
    const parent = parentOf(model, attribute);
    return (
      parent && withOwner(model, parent, instanceInternals(draft.instance as Model).dataValues, draft.reused)
    );
  }

  /** For a column that has no foreign key in the table. */
  async addDeclared(draft: Draft, column: Column, declared: RequiredParent): Promise<void> {
    const { model, key } = declared;
    const parent =
      reusedFor(draft.reused, model) ?? this.ancestorOf(draft, model) ?? (await this.build(draft, model));
    this.attach(draft, column, declared, parent, key);
  }

  /** The association's model, or else the one that has a default factory, or the first. */
  private modelFor(draft: Draft, { columns, parent }: ForeignKey): AnyModel | undefined {
    const { graph } = this;
    const declared = draft.belongsTosOn(columns);
    const home = (model: AnyModel): AnyModel | never[] => graph.homeOf(model, draft.row, parent) ?? [];
    const any = (): AnyModel | null => {
      const all = Object.values(graph.targets.db.models)
        .filter(({ tableName }) => parent.name.toLowerCase().endsWith(tableName.toLowerCase()))
        .flatMap(home);
      return all.find(defaultRecipeOf) ?? all[0] ?? null;
    };
    return (
      declared.flatMap(({ target }) => home(target))[0] ?? getOrCreate(this.models, parent, any) ?? undefined
    );
  }

  /** A row that is still to be written, or an instance that is saved. */
  reusedFor(draft: Draft, key: ForeignKey): Row | Model | undefined {
    const { graph } = this;
    const reused = draft.reused.findLast((instance) =>
      graph.homeOf(modelOf(instance), draft.row, key.parent),
    );
    return reused?.isNewRecord ? graph.rowOf(reused) : reused;
  }

  async parentFor(draft: Draft, key: ForeignKey): Promise<Row | Model> {
    const { graph } = this;
    const reused = this.reusedFor(draft, key);
    if (reused) return reused;
    // Tables that require each other get one row each.
    const start = draft.isBeingWritten ? undefined : this.leadsBack(draft, key);
    const candidates = start ? [...withDependents(draft), ...start.offspring] : [draft];
    const ancestor = candidates.find(({ target }) => target.table === key.parent);
    if (ancestor) {
      this.cycleClosers.add(draft.row);
      return ancestor.row;
    }
    const model = this.modelFor(draft, key);
    const instance = model && (await this.build(draft, model));
    const { length } = graph.rows;
    const row = instance
      ? graph.rowOf(instance, draft.row, key.parent)
      : graph.addRow(graph.targets.forTable(key.parent), undefined, noParts(draft.parts), draft.row);
    this.noteNew(draft, length);
    return row;
  }
}
