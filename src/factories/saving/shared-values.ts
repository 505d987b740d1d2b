import type { Column, Table } from '../../schema/table';
import { addIfNew } from '../../support/collections';
import { type Link, linkOn, type Row } from '../../writer/rows';
import type { Draft } from './draft';
import type { InstanceGraph } from './instance-graph';

/** One column of one row. */
export interface Slot {
  row: Row;
  column: Column;
}

/** The link and those behind it, where a value is itself taken from another row. */
export function chainOf(first: Link): Link[] {
  const chain = new Set([first]);
  for (const { source, from } of chain) {
    const next = source.kind === 'row' && linkOn(source, from);
    if (next) chain.add(next);
  }
  return [...chain];
}

/** Where its value comes from in the end. */
export function originOf(slot: Slot): Slot {
  const link = linkOn(slot.row, slot.column);
  const last = link && chainOf(link).at(-1);
  return last ? { row: last.source as Row, column: last.from } : slot;
}

export const isUniqueAlone = ({ row, column }: Slot): boolean =>
  [row.target.table.key, ...row.target.table.uniques].some(
    (columns) => columns.length === 1 && columns[0] === column,
  );

/** Whether the column's value has to be the key of some row, as a tenant's id is. */
function isAnchored(table: Table, column: Column, seen = new Set<Column>()): boolean {
  if (!addIfNew(seen, column)) return false;
  return table.foreignKeys.some(({ columns, references, parent }) => {
    const reference = references[columns.indexOf(column)];
    return reference && (columns.length === 1 || isAnchored(parent, reference, seen));
  });
}

/** Makes columns of different rows hold the same value, as composite foreign keys demand. */
export class SharedValues {
  /** Links between rows that do not refer to each other. They must not decide the order of the inserts. */
  private sideways: [Draft, Link][] = [];

  constructor(private readonly graph: InstanceGraph) {}

  private draftIfOpen({ row, column }: Slot): Draft | undefined {
    const draft = this.graph.drafts.get(row);
    return draft && row.state === 'new' && draft.isOpen(column) ? draft : undefined;
  }

  isAnchored({ row, column }: Slot): boolean {
    const declared = this.graph.drafts
      .get(row)
      ?.parts.parents.some(([{ attribute }]) => attribute.field === column.name);
    return declared === true || isAnchored(row.target.table, column);
  }

  /** Values that were given stay as they are, even if they differ. */
  unify(child: Slot, parent: Slot): void {
    const [own, other] = [originOf(child), originOf(parent)];
    if (own.row === other.row && own.column === other.column) return;
    const canYield = (origin: Slot): boolean =>
      this.draftIfOpen(origin) !== undefined &&
      (origin === child || origin === parent || !isUniqueAlone(origin));
    const willing = [other, own].filter(canYield);
    const follower = willing.find((origin) => !this.isAnchored(origin)) ?? willing[0];
    if (follower) this.follow(follower, follower === own ? other : own);
    else if (own.column === other.column) this.merge(own.row, other.row);
  }

  private follow(follower: Slot, leader: Slot): void {
    const draft = this.graph.drafts.get(follower.row) as Draft;
    this.graph.link(follower.row, follower.column, leader.row, leader.column);
    draft.sharedColumns.push(follower.column);
    this.sideways.push([draft, follower.row.links.at(-1) as Link]);
  }

  /** Each side has a parent of its own by now. One that was made up gives way, and stays without children. */
  private merge(a: Row, b: Row): void {
    const loser = [a, b].find((row) => row.state === 'new' && this.graph.drafts.get(row)?.madeFor);
    for (const link of loser ? this.graph.rows.flatMap(({ links }) => links) : [])
      if (link.source === loser) link.source = loser === a ? b : a;
  }

  /** Once no made-up value will change: replaces the sideways links by their values, where those are known. Returns the rows of the others. */
  settle(): Row[] {
    const { drafts } = this.graph;
    const values = this.sideways.map(([{ row }, { column }]) => {
      const origin = originOf({ row, column });
      const { instance, target } = origin.row;
      return (
        drafts.get(origin.row)?.valueOf(origin.column) ??
        (instance?.getDataValue(target.attributes.get(origin.column)?.fieldName ?? '') as unknown)
      );
    });
    return this.sideways.splice(0).flatMap(([draft, link], at) => {
      if (values[at] == null) return draft.row;
      draft.row.links.splice(draft.row.links.indexOf(link), 1);
      draft.hold(link.column, values[at]);
      return [];
    });
  }
}
