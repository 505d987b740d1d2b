import type { Model } from 'sequelize';
import type { Column, ForeignKey } from '../../schema/table';
import { modelOf } from '../../sequelize/model-family';
import { type PolymorphicKey, polymorphicKeysOf } from '../../sequelize/polymorphic-keys';
import { checksOf } from '../../writer/model-checks';
import type { Row } from '../../writer/rows';
import type { RowSteps } from '../../writer/write-rows';
import type { WriteTransaction } from '../../writer/write-transaction';
import { rulesOf } from '../checks/table-rules';
import { unknownType } from '../polymorphism';
import { pinKeysInCycles } from './cycles';
import type { Draft } from './draft';
import { ExistingRows } from './existing-rows';
import { gapsOf, keysAmong } from './gaps';
import type { InstanceGraph } from './instance-graph';
import { KeySharer } from './key-sharer';
import type { Lessons } from './lessons';
import { meetChecks } from './meet-checks';
import { orderParentKeys } from './ordered-parents';
import { ParentMaker } from './parent-maker';
import { avoidCollisions } from './unique-values';

const polymorphicKeysIn = ({ instance, target }: Draft): PolymorphicKey[] =>
  instance && target.model ? polymorphicKeysOf(target.model) : [];

/** Gives factories' rows what their tables require and their models do not say. */
export class RowFiller {
  private readonly existing: ExistingRows;
  private readonly keys: KeySharer;
  private readonly parents: ParentMaker;
  private completed = 0;

  constructor(
    private readonly writing: WriteTransaction,
    private readonly graph: InstanceGraph,
    private readonly lessons: Lessons,
    private readonly runsHooks: boolean,
  ) {
    this.existing = new ExistingRows(writing, graph);
    this.keys = new KeySharer(graph, this.existing);
    this.parents = new ParentMaker(writing, graph);
  }

  /** Completes the rows that have come since the last call, and the parents that this adds. */
  async completeNewRows(): Promise<void> {
    const { graph, parents } = this;
    const { session } = this.writing;
    const drafts: Draft[] = [];
    for (graph.followAll(); this.completed < graph.rows.length; graph.followAll()) {
      const draft = graph.drafts.get(graph.rows[this.completed++] as Row);
      if (!draft) continue;
      const rules = rulesOf(session, draft.target.table);
      draft.rules = 'then' in rules ? await rules : rules;
      if (draft.parts.lookups.length + draft.reused.length > 0 || draft.rules.hasJointKeys)
        await this.settleGiven(draft);
      else parents.takeBuilt(draft, false);
      const filling = this.complete(draft);
      if (filling) await filling;
      drafts.push(draft);
    }
    await avoidCollisions(session, drafts, this.lessons.isRace);
    for (const draft of drafts) this.keys.showParents(draft);
    for (const row of this.keys.values.settle()) parents.cycleClosers.add(row);
    if (parents.cycleClosers.size > 0) await pinKeysInCycles(session, graph, parents.cycleClosers);
    parents.cycleClosers.clear();
    await orderParentKeys(session, graph, drafts);
  }

  /** Takes the rows that were named or reused, then the parents that `build` has made, and shares keys with them. */
  private async settleGiven(draft: Draft): Promise<void> {
    const { parents } = this;
    if (draft.parts.lookups.length > 0) await this.existing.resolve(draft);
    parents.takeBuilt(draft, true);
    // First, since they settle the columns that they share with other parents.
    for (const key of draft.reused.length > 0 ? keysAmong(draft, this.gapsOf(draft)) : [])
      await this.reuse(draft, key);
    await this.shareKeys(draft);
    parents.takeBuilt(draft, false);
    await this.shareKeys(draft);
  }

  /** A promise only where parents have to be made. */
  private complete(draft: Draft): Promise<void> | undefined {
    const { parents } = this;
    for (const [attribute, shape] of this.lessons.virtualsOf(draft)) draft.makeUpVirtual(attribute, shape);
    for (const name of draft.parts.values.keys()) {
      if (draft.virtualNamed(name)) continue;
      const column = draft.target.columnOf(name);
      if (
        (draft.valuesFor(column).overrulesModel || this.lessons.shapeOf(draft, column)) &&
        draft.sourceOf(column)
      )
        draft.makeUp(column);
    }
    for (const column of draft.target.table.columns)
      if (this.lessons.isNeeded(draft, column) && draft.holdsDefault(column))
        draft.instance?.setDataValue(draft.nameOf(column), undefined);
    const gaps = this.gapsOf(draft);
    // A hook may fill a column, so that is left until it has run, unless a cycle or the validation needs it before.
    draft.waitsForHooks =
      this.runsHooks &&
      draft.instance !== undefined &&
      checksOf(draft.target).hasHooksBefore &&
      !keysAmong(draft, gaps).some((key) => parents.leadsBack(draft, key));
    const isUrgent = (column: Column): boolean =>
      this.lessons.isNeeded(draft, column) ||
      (!draft.target.attributes.has(column) && !draft.rules.foreignKeyColumns.has(column));
    return this.fill(
      draft,
      draft.waitsForHooks
        ? gaps.filter(
            (column) => isUrgent(column) || (draft.isRequiredByModel(column) && draft.isEmpty(column)),
          )
        : gaps,
      !draft.waitsForHooks,
    );
  }

  private async reuse(draft: Draft, key: ForeignKey): Promise<void> {
    await this.keys.completeFromExisting(draft, key);
    const isSettled =
      this.keys.linkedParent(draft, key) ?? !key.columns.some((column) => draft.isOpen(column));
    const parent = !isSettled && this.parents.reusedFor(draft, key);
    if (parent) await this.keys.take(draft, key, parent);
  }

  /** With the parents that the row has already. */
  private async shareKeys(draft: Draft): Promise<void> {
    for (const key of draft.target.table.foreignKeys.filter(({ columns }) => columns.length > 1)) {
      const parent = this.keys.linkedParent(draft, key) ?? this.keys.savedParent(draft, key);
      if (parent) await this.keys.take(draft, key, parent);
      else await this.keys.completeFromExisting(draft, key);
    }
  }

  gapsOf(draft: Draft): Column[] {
    return gapsOf(draft, this.lessons);
  }

  private isKey(draft: Draft, column: Column): boolean {
    return (
      keysAmong(draft, [column, ...draft.rules.required]).some(({ columns }) => columns.includes(column)) ||
      this.parents.declaredFor(draft, column) !== undefined
    );
  }

  /** With `isLast`, nothing else will fill a column, so a check may ask for optional ones too. */
  private fill(draft: Draft, gaps: Column[], isLast: boolean): Promise<void> | undefined {
    const isKey = (column: Column): boolean => this.isKey(draft, column);
    const types =
      gaps.length === 0 ? [] : polymorphicKeysIn(draft).flatMap(({ typeAttributes }) => typeAttributes);
    const keys = gaps.filter((column) => types.includes(draft.nameOf(column)) || isKey(column));
    // Those with a setter first, which may fill others.
    const hasSetter = (column: Column): number =>
      Number(draft.target.attributes.get(column)?.set !== undefined);
    for (const column of gaps.toSorted((a, b) => hasSetter(b) - hasSetter(a)))
      if (!keys.includes(column) && draft.isOpen(column)) draft.makeUp(column);
    const { length } = draft.demanded;
    meetChecks(draft, isKey, isLast);
    keys.push(...draft.demanded.slice(length));
    return keys.length > 0 ? this.addParents(draft, keys) : undefined;
  }

  private async addParents(draft: Draft, gaps: Column[]): Promise<void> {
    const { keys, parents } = this;
    const wanted = new Set(gaps);
    for (const { foreignKey, typeAttributes } of polymorphicKeysIn(draft))
      if (gaps.some((column) => typeAttributes.includes(draft.nameOf(column))))
        wanted.add(draft.target.columnOf(foreignKey));
    for (const key of keysAmong(draft, gaps)) {
      if (this.lessons.isFull(key.parent)) await this.existing.takeFirst(draft, key);
      await keys.completeFromExisting(draft, key);
      const parent = keys.linkedParent(draft, key);
      if (!parent && !key.columns.some((column) => gaps.includes(column) && draft.isOpen(column))) continue;
      await keys.take(draft, key, parent ?? (await parents.parentFor(draft, key)));
    }
    for (const column of wanted) {
      const declared = draft.isOpen(column) && parents.declaredFor(draft, column);
      if (declared) await parents.addDeclared(draft, column, declared);
    }
    for (const key of polymorphicKeysIn(draft)) this.settleType(draft, key, gaps);
  }

  /** For a row that was given a key and no parent. */
  private settleType(draft: Draft, key: PolymorphicKey, gaps: Column[]): void {
    for (const column of gaps.filter(
      (one) => key.typeAttributes.includes(draft.nameOf(one)) && draft.isEmpty(one),
    )) {
      const [instance, name] = [draft.instance as Model, draft.nameOf(column)];
      const [only, another] = key.owners;
      if (!only || another) throw unknownType(modelOf(instance), key, name);
      instance.setDataValue(name, only.type[name]);
    }
  }

  /** For a row whose turn has come. `follow` resolves the links that it gets. */
  async fillLate(draft: Draft, gaps: Column[], isLast: boolean, follow: RowSteps['follow']): Promise<void> {
    const earlier = [...draft.row.links];
    const madeUp = (): unknown[] =>
      draft.target.table.columns.map((column) => draft.sourceOf(column) && draft.valueOf(column));
    const values = madeUp();
    draft.isBeingWritten = true;
    await this.fill(draft, gaps, isLast);
    await this.completeNewRows();
    await orderParentKeys(this.writing.session, this.graph, [draft]);
    const links = draft.row.links.filter((link) => !earlier.includes(link));
    if (links.length > 0 || draft.takenKeys) await follow(links, [...(draft.takenKeys?.values() ?? [])]);
    this.keys.showParents(draft);
    if (gaps.length > 0 || madeUp().some((value, at) => value !== values[at]))
      await avoidCollisions(this.writing.session, [draft], this.lessons.isRace);
  }
}
