import type { Table } from './table';

export interface Group<T> {
  members: T[];
  /** Its members need each other, or its one member needs itself. */
  cyclic: boolean;
}

interface Visit<T> {
  item: T;
  position: number;
  needs: Visit<T>[];
  next: number;
  index: number;
  lowest: number;
  done: boolean;
}

/**
 * Orders items so that each comes after all that it needs, and otherwise stays where it was given.
 * Items that need each other form one group. Needs outside `items` are passed over.
 *
 * Tarjan's algorithm, without recursion: a chain of rows can be longer than the call stack.
 */
export function dependencyOrder<T>(items: readonly T[], needsOf: (item: T) => readonly T[]): Group<T>[] {
  const visits = new Map<T, Visit<T>>();
  for (const item of items) {
    visits.set(item, { item, position: visits.size, needs: [], next: 0, index: -1, lowest: -1, done: false });
  }
  const groups: Group<T>[] = [];
  const unfinished: Visit<T>[] = [];
  const path: Visit<T>[] = [];
  let count = 0;

  const enter = (visit: Visit<T>): void => {
    visit.index = visit.lowest = count++;
    visit.needs = needsOf(visit.item).flatMap((item) => visits.get(item) ?? []);
    unfinished.push(visit);
    path.push(visit);
  };
  const closeGroup = (root: Visit<T>): void => {
    const members = unfinished.splice(unfinished.lastIndexOf(root)).sort((a, b) => a.position - b.position);
    for (const member of members) member.done = true;
    groups.push({
      members: members.map(({ item }) => item),
      cyclic: members.length > 1 || root.needs.includes(root),
    });
  };

  for (const root of visits.values()) {
    if (root.index < 0) enter(root);
    for (let visit = path.at(-1); visit; visit = path.at(-1)) {
      const need = visit.needs[visit.next];
      if (!need) {
        path.pop();
        if (visit.lowest === visit.index) closeGroup(visit);
      } else if (need.index < 0) {
        enter(need);
      } else {
        if (!need.done) visit.lowest = Math.min(visit.lowest, need.lowest);
        visit.next++;
      }
    }
  }
  return groups;
}

/** The order in which to delete from these tables. */
export const childrenFirst = (tables: readonly Table[]): Group<Table>[] =>
  dependencyOrder(tables, (table) => table.referencedBy.map(({ child }) => child));
