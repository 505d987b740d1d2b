import type { Inserting } from '../contracts/inserting';
import { TidyError } from '../errors';
import { dependencyOrder, type Group } from '../schema/dependency-order';
import type { Column, Table } from '../schema/table';
import { getOrCreate, groupBy, unique } from '../support/collections';
import { whereIs } from '../support/source-position';
import { linkOn, linksOf, listRows, type Row, type RowPage } from './rows';
import { fingerprint, knownValue } from './values-before-insert';

/** Rows that go in together: one row, or a cycle of rows. */
export interface InsertGroup {
  rows: Row[];
  isCycle: boolean;
}

interface Need {
  parent: Row;
  /** The columns that could be left null for now. Empty if the need cannot wait. */
  optional: Column[];
  /** The value can be written before the parent is in. */
  isKnown: boolean;
}

/** The rows by table, parents first. Tables that refer to each other share a group. */
export function groupByTable(rows: (Row | RowPage)[]): Group<Row | RowPage>[] {
  const byTable = groupBy(rows, ({ target }) => target.table);
  const needsOf = (table: Table): Table[] =>
    unique([
      ...table.foreignKeys.map(({ parent }) => parent),
      ...(byTable.get(table) ?? []).flatMap((row) => linksOf(row).map(({ source }) => source.target.table)),
    ]);
  return dependencyOrder([...byTable.keys()], needsOf).map(({ members, cyclic }) => ({
    members: members.flatMap((table) => byTable.get(table) ?? []),
    cyclic,
  }));
}

/** What each row needs among the others: by its links, and by foreign keys whose values it spells out. */
function findNeeds(rows: Row[]): Map<Row, Need[]> {
  const byTable = groupBy(rows, ({ target }) => target.table);
  const indexes = new Map<string, Map<string | undefined, Row[]>>();
  const having = (table: Table, columns: Column[], values: string | undefined): Row[] => {
    if (values === undefined || !byTable.has(table)) return [];
    const printOf = (row: Row): string | undefined =>
      fingerprint(columns.map((column) => knownValue(row, column)));
    const index = getOrCreate(indexes, table.sql + columns.map(({ sql }) => sql).join(), () =>
      groupBy(byTable.get(table) ?? [], (row) => printOf(row)?.toLowerCase()),
    );
    // The column's collation may not mind the letter case.
    const similar = index.get(values.toLowerCase()) ?? [];
    const equal = similar.filter((row) => printOf(row) === values);
    return equal.length > 0 ? equal : similar;
  };

  const needsOf = (row: Row): Need[] => {
    const { table } = row.target;
    // Only a row with a key can be found again for the update.
    const optionalOf = (columns: Column[]): Column[] =>
      columns.filter((column) => column.nullable && table.key.length > 0);
    const linked = row.links.flatMap((link) => {
      const { source, from, column } = link;
      const parents =
        source.kind === 'row'
          ? [source]
          : having(
              source.target.table,
              source.criteria.map(([criterion]) => criterion),
              fingerprint(source.criteria.map(([, cell]) => cell.value)),
            );
      if (source.kind === 'lookup') source.matches = parents;
      return parents.map((parent) => ({
        parent,
        optional: optionalOf([column]),
        isKnown: knownValue(parent, from) !== undefined,
      }));
    });
    const spelled = table.foreignKeys
      .filter(({ parent, columns }) => byTable.has(parent) && !columns.every((column) => linkOn(row, column)))
      .flatMap(({ parent, columns, references }) =>
        having(parent, references, fingerprint(columns.map((column) => knownValue(row, column)))).map(
          (found) => ({
            parent: found,
            optional: optionalOf(columns),
            isKnown: true,
          }),
        ),
      );
    return [...linked, ...spelled];
  };
  return new Map(rows.map((row) => [row, needsOf(row)]));
}

function unclosable(rows: Row[]): TidyError {
  const at = rows[0]?.at;
  return new TidyError(
    'UNCLOSABLE_CYCLE',
    `${at ? `${whereIs(at)}: ` : ''}These rows need each other before any of them exists: ${listRows(rows)}. ` +
      'Give them their keys, or let one of the references be null.',
  );
}

/**
 * Orders the rows of tables that refer to themselves or each other. A cycle goes in as one where all its
 * values are known and the database checks them late; otherwise what can be null is set afterwards.
 */
export function orderRows(rows: Row[], inserting: Inserting): InsertGroup[] {
  const needs = findNeeds(rows);
  const sort = (some: Row[]): Group<Row>[] =>
    dependencyOrder(some, (row) => (needs.get(row) ?? []).map(({ parent }) => parent));
  const canGoInTogether = (members: Set<Row>): boolean =>
    [...members].every((row) =>
      needs.get(row)?.every(({ parent, isKnown }) => isKnown || !members.has(parent)),
    );

  const deferOptionalReferences = (members: Set<Row>): void => {
    for (const row of members) {
      const kept: Need[] = [];
      for (const need of needs.get(row) ?? []) {
        if (!members.has(need.parent) || need.optional.length === 0) kept.push(need);
        else row.deferred = unique([...(row.deferred ?? []), ...need.optional]);
      }
      needs.set(row, kept);
    }
  };
  const units = sort(rows).flatMap(({ members, cyclic }): InsertGroup[] => {
    if (!cyclic) return [{ rows: members, isCycle: false }];
    const cycle = new Set(members);
    if (inserting.takesCycleOf(members.length) && canGoInTogether(cycle))
      return [{ rows: members, isCycle: members.length > 1 }];
    deferOptionalReferences(cycle);
    return sort(members).map((group) => {
      if (group.cyclic && !canGoInTogether(new Set(group.members))) throw unclosable(group.members);
      return { rows: group.members, isCycle: group.members.length > 1 };
    });
  });
  return rows.every(({ target }) => target.table === rows[0]?.target.table) ? units : inWaves(units, needs);
}

/** Rows of several tables would otherwise alternate, and each take a statement of its own. */
function inWaves(units: InsertGroup[], needs: Map<Row, Need[]>): InsertGroup[] {
  const waves = new Map<Row, number>();
  const placed = units.map((unit) => {
    const parents = unit.rows.flatMap((row) => needs.get(row) ?? []);
    const wave = parents.reduce((latest, { parent }) => Math.max(latest, (waves.get(parent) ?? -1) + 1), 0);
    for (const row of unit.rows) waves.set(row, wave);
    return { unit, wave, lane: unit.isCycle ? '' : (unit.rows[0]?.target.table.sql ?? '') };
  });
  return placed
    .sort((a, b) => a.wave - b.wave || Number(a.lane > b.lane) - Number(a.lane < b.lane))
    .map(({ unit }) => unit);
}
