import type { Model } from 'sequelize';
import type { Column, ForeignKey } from '../../schema/catalogue';
import { isInstance } from '../../sequelize/argument-checks';
import { associationsOf, instanceInternals } from '../../sequelize/internals';
import { modelOf } from '../../sequelize/model-family';
import type { Link, Row } from '../../writer/rows';
import type { Draft } from './draft';
import type { ExistingRows } from './existing-rows';
import type { InstanceGraph } from './instance-graph';

const pairsOf = ({ columns, references }: ForeignKey): [Column, Column][] =>
  columns.map((column, index) => [column, references[index] as Column]);

/** The link and those behind it, where a key is itself taken from another row. */
export function chainOf(first: Link): Link[] {
  const chain = new Set([first]);
  for (const { source, from } of chain) {
    const next = source.kind === 'row' && source.links.find(({ column }) => column === from);
    if (next) chain.add(next);
  }
  return [...chain];
}

/** Makes a row and its parents agree on the columns of their foreign keys. */
export class KeySharer {
  constructor(
    private readonly graph: InstanceGraph,
    private readonly existing: ExistingRows,
  ) {}

  /** The row among those to be written that one of the key's columns identifies. */
  linkedParent(draft: Draft, key: ForeignKey): Row | undefined {
    for (const [column, reference] of pairsOf(key)) {
      const { source, from } = draft.linkOf(column) ?? {};
      if (source?.kind === 'row' && from === reference && !draft.sharedColumns.includes(column))
        return source;
    }
    return undefined;
  }

  /** The child's value goes to a parent that has none of its own yet. Otherwise the child takes the parent's. */
  share(draft: Draft, key: ForeignKey, parent: Row): void {
    const { graph } = this;
    const other = graph.drafts.get(parent);
    for (const [column, reference] of pairsOf(key)) {
      const link = draft.linkOf(column);
      if (link?.source === parent || (parent === draft.row && column === reference)) continue;
      if (draft.isOpen(column)) {
        graph.link(draft.row, column, parent, reference);
        // Where a column of the parent's is not unique, to have its value is not to refer to that row.
        if (
          key.columns.length > 1 &&
          key.parent.foreignKeys.some(({ columns }) => columns.includes(reference))
        )
          draft.sharedColumns.push(column);
      } else if (other && !other.isComplete && other.isOpen(reference)) {
        if (link) parent.links.push({ ...link, column: reference });
        else other.hold(reference, draft.valueOf(column));
        if (link && draft.sharedColumns.includes(column)) other.sharedColumns.push(reference);
      }
    }
  }

  takeSaved(draft: Draft, key: ForeignKey, parent: Model): void {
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
  }

  /** If the values that the row was given identify a standing parent, the rest of the key comes from there. */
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
    const { instance, target } = draft;
    if (!instance || !target.model) return;
    for (const { as, associationType, foreignKey, target: model } of Object.values(
      associationsOf(target.model),
    )) {
      const matches = associationType === 'BelongsTo' && model.tableName === modelOf(parent).tableName;
      if (
        matches &&
        columns.some((column) => draft.nameOf(column) === foreignKey) &&
        !isInstance(Reflect.get(instance, as))
      )
        this.graph.log.setRelated(instance, as, parent);
    }
  }

  /** Puts the parents that the save has made under their associations' names. */
  showParents(draft: Draft): void {
    for (const link of draft.row.links)
      for (const { source } of chainOf(link))
        if (source.kind === 'row' && source.instance) this.setRelated(draft, [link.column], source.instance);
  }
}
