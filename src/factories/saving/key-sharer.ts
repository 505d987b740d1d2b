import type { Model } from 'sequelize';
import type { Column, ForeignKey } from '../../schema/table';
import { isInstance } from '../../sequelize/argument-checks';
import { instanceInternals } from '../../sequelize/internals';
import { modelOf } from '../../sequelize/model-family';
import type { Row } from '../../writer/rows';
import { hasOwnKey } from './column-keys';
import type { Draft } from './draft';
import type { ExistingRows } from './existing-rows';
import type { InstanceGraph } from './instance-graph';
import { chainOf, isUniqueAlone, originOf, SharedValues } from './shared-values';

const pairsOf = ({ columns, references }: ForeignKey): [Column, Column][] =>
  columns.map((column, index) => [column, references[index] as Column]);

/** Makes a row and its parents agree on the columns of their foreign keys. */
export class KeySharer {
  readonly values: SharedValues;

  constructor(
    private readonly graph: InstanceGraph,
    private readonly existing: ExistingRows,
  ) {
    this.values = new SharedValues(graph);
  }

  /** The row among those to be written that one of the key's columns identifies. */
  linkedParent(draft: Draft, key: ForeignKey): Row | undefined {
    const taken = draft.takenKeys?.get(key);
    if (taken) return taken;
    for (const [column, reference] of pairsOf(key)) {
      const { source, from } = draft.linkOf(column) ?? {};
      if (source?.kind === 'row' && from === reference && !draft.sharedColumns.includes(column))
        return source;
    }
    return undefined;
  }

  /** The saved instance of the key's table that the row holds under an association on one of its columns. */
  savedParent(draft: Draft, key: ForeignKey): Model | undefined {
    const { instance, row } = draft;
    return (instance ? draft.belongsTosOn(key.columns) : [])
      .map(({ as }): unknown => Reflect.get(instance as Model, as))
      .find(
        (held): held is Model =>
          isInstance(held) &&
          !held.isNewRecord &&
          this.graph.homeOf(modelOf(held), row, key.parent) !== undefined,
      );
  }

  /** The row takes its parent's values in the columns where it has none, and the two agree on the rest. */
  share(draft: Draft, key: ForeignKey, parent: Row): void {
    const { graph, values } = this;
    const { row } = draft;
    const isJoint = key.columns.length > 1;
    (draft.takenKeys ??= new Map()).set(key, parent);
    for (const [column, reference] of pairsOf(key)) {
      const [own, other] = [
        { row, column },
        { row: parent, column: reference },
      ];
      const origin = originOf(other);
      const hasOwnParent = isJoint && hasOwnKey(row.target.table, column);
      if (origin.row === row && origin.column === column) {
        if (draft.isEmpty(column) && !column.counter) draft.makeUp(column);
      } else if (!draft.isOpen(column)) values.unify(own, other);
      else if (
        !hasOwnParent ||
        values.isAnchored(origin) ||
        graph.drafts.get(origin.row)?.isOpen(origin.column) !== true ||
        isUniqueAlone(other)
      ) {
        graph.link(row, column, parent, reference);
        if (isJoint) draft.sharedColumns.push(column);
      }
    }
  }

  /** Makes the key refer to a row that is still to be written, or to a saved instance. */
  take(draft: Draft, key: ForeignKey, parent: Row | Model): Promise<void> | undefined {
    if (!isInstance(parent)) return void this.share(draft, key, parent);
    const target = this.graph.targets.forModel(modelOf(parent));
    for (const [column, { name }] of pairsOf(key)) {
      const attribute = [...target.attributes].find(([own]) => own.name === name)?.[1];
      if (
        attribute &&
        draft.isOpen(column) &&
        (key.columns.length === 1 || instanceInternals(parent).dataValues[attribute.fieldName] != null)
      )
        this.graph.point(draft.row, column, parent, attribute.fieldName);
    }
    this.setRelated(draft, key.columns, parent);
    return this.completeFromExisting(draft, key);
  }

  /** If the values that the row was given identify an existing parent, the rest of the key comes from there. */
  completeFromExisting(draft: Draft, key: ForeignKey): Promise<void> | undefined {
    const pairs = pairsOf(key);
    const given = pairs.filter(
      ([column]) => !draft.isOpen(column) && !draft.linkOf(column) && draft.valueOf(column) != null,
    );
    const identifies = [key.parent.key, ...key.parent.uniques].some(
      (columns) =>
        columns.length > 0 && columns.every((column) => given.some(([, reference]) => reference === column)),
    );
    const open = pairs.filter(([column]) => draft.isOpen(column));
    if (!identifies || open.length === 0) return undefined;
    const target = this.graph.targets.forTable(key.parent);
    const values = given.map(([column, reference]): [Column, unknown] => [reference, draft.valueOf(column)]);
    return open.reduce(
      (earlier, [column, from]) =>
        earlier.then(() => this.existing.copy(draft, column, target, values, from)),
      Promise.resolve(),
    );
  }

  private setRelated(draft: Draft, columns: Column[], parent: Model): void {
    const { instance } = draft;
    if (!instance) return;
    for (const { as, target } of draft.belongsTosOn(columns))
      if (target.tableName === modelOf(parent).tableName && !isInstance(Reflect.get(instance, as)))
        this.graph.log.setRelated(instance, as, parent);
  }

  /** Puts the parents that the save has made under their associations' names. */
  showParents(draft: Draft): void {
    for (const link of draft.row.links)
      for (const { source } of chainOf(link))
        if (source.kind === 'row' && source.instance) this.setRelated(draft, [link.column], source.instance);
  }
}
