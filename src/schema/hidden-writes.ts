import { type CodeScan, maySwitchRole, scanCode, type WriteEvent, type WriteInCode } from '../sql/scan-code';
import { findKeywords, type TableName } from '../sql/statements';
import { identifier, splitAt, type Syntax, type Token } from '../sql/tokens';
import { getOrCreate, groupBy } from '../support/collections';
import { withPartitions, type Table } from './table';

/** Stored code that a statement can set off without naming a table. */
export interface Routine extends TableName {
  kind: 'function' | 'view' | 'materialized view' | 'event trigger';
  /** Undefined where it cannot be read, or is not SQL. */
  body: string | undefined;
}

/** A write by code that the statement set off. Without a table, it is not known what that code does. */
export interface HiddenWrite {
  /** As a message names it: `the trigger "audit"`. */
  cause: string;
  /** What `ignore` can list: the table, or else the routine. */
  name: TableName;
  event: WriteEvent | undefined;
  /** A trigger set it off, and not a function or the server itself. */
  isByTrigger?: boolean;
  /** It only sets columns of the row that fired its trigger. That is no cause for a report, but may fire another. */
  isOwnRow?: boolean | undefined;
}

/** An update of just the row that fired the trigger, which is how SQLite's triggers set columns. */
function setsOwnRow({ event, table: name, rest }: WriteInCode, table: Table, syntax: Syntax): boolean {
  const where = findKeywords({ tokens: rest }, 'WHERE');
  if (
    event !== 'update' ||
    name.name.toLowerCase() !== table.name.toLowerCase() ||
    (name.schema ?? table.schema) !== table.schema ||
    where < 0
  )
    return false;
  const spelt = (tokens: Token[]): string =>
    tokens
      .map((token) => (token.kind === 'name' ? identifier(token, syntax) : token.text).toLowerCase())
      .join(' ');
  const terms = spelt(rest.slice(where + 1))
    .replaceAll('= =', '=')
    .replaceAll(`${table.name.toLowerCase()} . `, '')
    .split(' and ');
  const assigned = splitAt(rest.slice(findKeywords({ tokens: rest }, 'SET') + 1, where), ',').map((part) =>
    spelt(part.slice(0, 1)),
  );
  const key = table.key.map((column) => column.name.toLowerCase());
  const isPinned = (column: string): boolean =>
    ['new', 'old'].some(
      (row) =>
        terms.includes(`${column} = ${row} . ${column}`) || terms.includes(`${row} . ${column} = ${column}`),
    );
  return (
    !terms.some((term) => term.includes(' or ')) &&
    !key.some((column) => assigned.includes(column)) &&
    (isPinned('rowid') || (key.length > 0 && key.every(isPinned)))
  );
}

/** Follows calls, views and triggers to the writes that they lead to. It reads code, and so errs towards finding one. */
export class HiddenWriteFinder {
  readonly switchesRoles: boolean;
  private readonly byName: Map<string, Routine[]>;
  private readonly ofRoutines = new Map<Routine, HiddenWrite[]>();
  private readonly ofTables = new WeakMap<Table, Map<WriteEvent, HiddenWrite[]>>();

  constructor(
    private readonly routines: Routine[],
    private readonly syntax: Syntax,
  ) {
    this.switchesRoles = routines.some(({ body }) => maySwitchRole(body ?? ''));
    this.byName = groupBy(routines, ({ name }) => name.toLowerCase());
  }

  private named({ schema, name }: TableName, kinds: Routine['kind'][]): Routine[] {
    return (this.byName.get(name.toLowerCase()) ?? []).filter(
      (routine) =>
        kinds.includes(routine.kind) &&
        (schema === undefined || schema === 'pg_temp' || schema === routine.schema),
    );
  }

  /** The routines that the code sets off directly. */
  usedBy({ calls, relations }: Pick<CodeScan, 'calls' | 'relations'>, refreshes = false): Routine[] {
    if (this.routines.length === 0) return [];
    return [
      ...calls.flatMap((name) => this.named(name, ['function'])),
      ...relations.flatMap((name) => this.named(name, [refreshes ? 'materialized view' : 'view'])),
    ];
  }

  /** These routines and all that they lead to. */
  reachedFrom(start: Routine[]): Routine[] {
    const reached = new Set(start);
    for (const { body = '' } of reached)
      for (const next of this.usedBy(scanCode(body, this.syntax))) reached.add(next);
    return [...reached];
  }

  get eventTriggers(): Routine[] {
    return this.routines.filter(({ kind }) => kind === 'event trigger');
  }

  inRoutine(start: Routine): HiddenWrite[] {
    return getOrCreate(this.ofRoutines, start, () =>
      this.follow([start], `the ${start.kind} "${start.name}"`),
    );
  }

  private follow(start: Routine[], cause: string, isOwnRow?: (write: WriteInCode) => boolean): HiddenWrite[] {
    const found: HiddenWrite[] = [];
    for (const routine of this.reachedFrom(start)) {
      const scan = routine.body === undefined ? undefined : scanCode(routine.body, this.syntax);
      if (!scan || scan.isDynamic) found.push({ cause, name: { name: routine.name }, event: undefined });
      for (const write of scan?.writes ?? [])
        found.push({ cause, name: write.table, event: write.event, isOwnRow: isOwnRow?.(write) });
    }
    return found;
  }

  /** These writes and those that they set off in turn, but for those that only set their own row. */
  withConsequences(writes: HiddenWrite[], tableNamed: (name: TableName) => Table | undefined): HiddenWrite[] {
    const all = new Set(writes);
    for (const { name, event } of all) {
      const table = event && tableNamed(name);
      for (const next of table ? this.onTable(table, event) : []) all.add(next);
    }
    return [...all].filter(({ isOwnRow }) => !isOwnRow);
  }

  /** What an insert, update or delete of the table's rows sets off. */
  onTable(table: Table, event: WriteEvent): HiddenWrite[] {
    return getOrCreate(
      getOrCreate(this.ofTables, table, () => new Map<WriteEvent, HiddenWrite[]>()),
      event,
      () => {
        const triggers = withPartitions(table)
          .flatMap((relation) => relation.triggers)
          .filter(({ events }) => events.includes(event));
        const expressions = [
          ...(table.expressions ?? []),
          ...table.columns.flatMap(({ defaultSql }) => (event === 'insert' && defaultSql) || []),
        ];
        const called = expressions.flatMap((sql) => this.usedBy(scanCode(sql, this.syntax)));
        const history: HiddenWrite = { cause: 'system versioning', name: table, event: 'insert' };
        return [
          ...triggers.flatMap(({ name, body }) =>
            this.follow(
              [{ name, body, kind: 'function' }],
              `the trigger "${name}" on "${table.label}"`,
              (write) => setsOwnRow(write, table, this.syntax),
            ).map((write) => ({ ...write, isByTrigger: true })),
          ),
          ...called.flatMap((routine) => this.inRoutine(routine)),
          ...(table.keepsHistory ? [history] : []),
        ];
      },
    );
  }
}
