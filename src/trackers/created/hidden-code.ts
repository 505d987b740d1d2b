import type { NameScope } from '../../contracts/catalogue-reader';
import type { Dialect } from '../../contracts/dialect';
import { assignsKey, type Write } from '../../databases/shared/capture';
import type { Call } from '../../instance/pipeline';
import { reachedFrom } from '../../schema/cascades';
import type { Catalogue } from '../../schema/catalogue';
import type { HiddenWrite, HiddenWriteFinder } from '../../schema/hidden-writes';
import { type Table, withPartitions } from '../../schema/table';
import type { Connection } from '../../sequelize/internals';
import type { Session } from '../../session/session';
import { insertClauses } from '../../sql/clauses';
import { type CodeScan, maySwitchRole, type WriteEvent } from '../../sql/scan-code';
import { codeOf, preparedBy } from '../../sql/statement-code';
import {
  isFindOrCreate,
  isWrite,
  labelOf,
  readTableName,
  type Statement,
  textOf,
  verbOf,
} from '../../sql/statements';
import { identifier } from '../../sql/tokens';
import { isTransient } from '../../sql/transient-ddl';
import { getOrCreate } from '../../support/collections';
import { type Freshness, RoutineCache } from '../routine-cache';
import { callsOfDefined, definesRoutine, mayAskBefore } from '../when-to-ask';
import { type ClassifiedWrites, createsRows } from './classify-writes';
import { qualify } from './name-scopes';
import { changesStay, type Finding, rowsStay, unknownCode } from './reports';

/** The events that a write sets off, in its own table and through foreign keys. */
function eventsOf({ statement, table }: Write): [Table, WriteEvent][] {
  const conflict = statement.kind === 'insert' ? insertClauses(statement).conflict : undefined;
  const events: [Table, WriteEvent][] = createsRows(statement) ? [[table, 'insert']] : [];
  if (statement.kind === 'update' || conflict === 'update') {
    const cascades = assignsKey(statement, table)
      ? reachedFrom(table, ({ onUpdate }) => onUpdate !== 'restrict')
      : [];
    for (const reached of [table, ...cascades]) events.push([reached, 'update']);
  }
  if (statement.kind === 'delete' || conflict === 'replace') {
    for (const reached of [table, ...reachedFrom(table, ({ onDelete }) => onDelete === 'cascade')]) {
      events.push([reached, 'delete']);
      for (const { child, onDelete } of reached.referencedBy)
        if (onDelete.startsWith('set')) events.push([child, 'update']);
    }
  }
  return events;
}

const triggersOf = (table: Table): string[] =>
  withPartitions(table).flatMap(({ sql, triggers }) => triggers.map(({ name }) => `${sql} ${name}`));

/** A function that a text calls and then drops can never be read, unless it has been already. */
const inDroppedFunctions = (statements: Statement[], finder: HiddenWriteFinder): HiddenWrite[] =>
  statements
    .flatMap((one, at) => (verbOf(one) === 'DROP' ? callsOfDefined(one, statements.slice(0, at)) : []))
    .filter((name) => finder.usedBy({ calls: [name], relations: [] }).length === 0)
    .map(labelOf)
    .map((name) => ({
      cause: `"${name}", a function that the same text drops,`,
      name: { name },
      event: undefined,
    }));

export function describeHiddenWrite(
  { cause, name, event }: HiddenWrite,
  catalogue: Catalogue | undefined,
  scope: NameScope = {},
): Finding {
  if (!event) return unknownCode(name.name, `${cause} runs code that cannot be read`);
  const label = catalogue?.likeliest(qualify(name, scope))?.label ?? labelOf(name);
  return (event === 'insert' ? rowsStay : changesStay)(label, `${cause} writes where it cannot be followed`);
}

/** What was found, and the routines that it holds for. */
interface Search {
  found: HiddenWrite[];
  finder: HiddenWriteFinder;
  asked: Freshness[];
}

/** Finds the writes of a call that no capture sees: those of functions, triggers, blocks and prepared statements. */
export class HiddenCode {
  readonly routines: RoutineCache;
  private readonly prepared = new WeakMap<Connection, Map<string, CodeScan>>();
  private readonly lastSearches = new WeakMap<Write, Search>();
  /** Triggers that were there when a write turned some off. No other connection has added these unnoticed. */
  private readonly seenTriggers = new Set<string>();

  constructor(dialect: Dialect) {
    this.routines = new RoutineCache(dialect);
  }

  private scanOf(statement: Statement, connection: Connection): CodeScan {
    const [verb, name] = statement.tokens;
    const preparedHere = (): Map<string, CodeScan> => getOrCreate(this.prepared, connection, () => new Map());
    if (verb?.keyword === 'PREPARE')
      preparedHere().set(identifier(name, statement.syntax).toLowerCase(), preparedBy(statement));
    return (
      (verb?.keyword === 'EXECUTE' && preparedHere().get(identifier(name, statement.syntax).toLowerCase())) ||
      codeOf(statement)
    );
  }

  /** Call before the statements are sent. A promise unless it has been through the same insert before. */
  find(call: Call, writes: ClassifiedWrites): HiddenWrite[] | Promise<HiddenWrite[]> {
    const { routines } = this;
    const insert = writes.plainInsert;
    const last = insert && this.lastSearches.get(insert);
    if (last?.finder === routines.finder && last.asked.every((freshness) => routines.isFresh(freshness)))
      return last.found;
    const { finder } = routines;
    const asked: Freshness[] = [];
    const mayAsk = mayAskBefore(call.statements);
    return this.search(call, writes, mayAsk ? call.session : undefined, asked).then((found) => {
      found.push(...inDroppedFunctions(call.statements, routines.finder));
      if (insert && mayAsk) this.lastSearches.set(insert, { found, finder, asked });
      return found;
    });
  }

  /** Whether {@link find} had a question about this call that it could not ask. */
  couldNotAsk({ statements, session }: Call): boolean {
    const namesSomething = ({ calls, relations }: CodeScan): boolean => calls.length + relations.length > 0;
    return (
      !mayAskBefore(statements) &&
      statements.some(
        (one) =>
          isWrite(one) ||
          /^(ddl|truncate)$/.test(one.kind) ||
          namesSomething(this.scanOf(one, session.connection)),
      )
    );
  }

  /** For a call that has run, where {@link find} could not ask, or asked too early. */
  findAgain(call: Call, writes: ClassifiedWrites, asking: Session): Promise<HiddenWrite[]> {
    return this.search(call, writes, asking);
  }

  /** Without a session for `asking`, it goes by what is known. Adds to `asked` how fresh the routines had to be. */
  private async search(
    { request, statements, session, catalogues }: Call,
    { all, truncated, scope }: ClassifiedWrites,
    asking: Session | undefined,
    asked: Freshness[] = [],
  ): Promise<HiddenWrite[]> {
    const { routines } = this;
    const found: HiddenWrite[] = [];
    const refresh = (freshness: Freshness | undefined): Promise<void> | undefined => {
      if (freshness) asked.push(freshness);
      return asking && routines.refresh(asking, freshness);
    };
    if (isTransient(request.sql))
      for (const name of catalogues.current?.tables.flatMap(triggersOf) ?? []) this.seenTriggers.add(name);
    for (const statement of statements.flatMap((one) => (isFindOrCreate(one) ? one.nested : one))) {
      const verb = verbOf(statement);
      if (verb === 'CALL') {
        const [name] = readTableName(statement.tokens, 1, statement.syntax);
        found.push({
          cause: `"${labelOf(name)}", a procedure,`,
          name: { name: labelOf(name) },
          event: undefined,
        });
        continue;
      }
      const scan = this.scanOf(statement, session.connection);
      const refreshing =
        asking && refresh(routines.freshnessFor(scan) ?? (statement.kind === 'ddl' ? 'ever' : undefined));
      if (refreshing) await refreshing;
      const { finder } = routines;
      if (finder.switchesRoles || (statement.kind === 'other' && maySwitchRole(textOf(statement))))
        catalogues.roleMayDiffer = true;
      const cause = `a statement that starts with ${verb || 'a parenthesis'}`;
      if (scan.isDynamic) found.push({ cause, name: { name: verb }, event: undefined });
      for (const { table, event } of scan.writes) found.push({ cause, name: table, event });
      const used = [
        ...finder.usedBy(scan, verb === 'REFRESH'),
        ...(statement.kind === 'ddl' ? finder.eventTriggers : []),
      ];
      for (const routine of used) found.push(...finder.inRoutine(routine));
    }
    for (const [table, event] of [
      ...all.flatMap(eventsOf),
      ...truncated.map((table) => [table, 'truncate'] as const),
    ]) {
      const refreshing = asking && refresh(routines.freshnessForTable(table));
      if (refreshing) await refreshing;
      found.push(...routines.finder.onTable(table, event));
    }
    if (!found.some(({ event }) => event)) return found;
    const catalogue = asking ? await catalogues.get(asking) : catalogues.current;
    return routines.finder.withConsequences(found, (name) => catalogue?.likeliest(qualify(name, scope)));
  }

  /** What the cleaner's deletes have set off. Also the inserts, whose trigger another connection may have added unnoticed. */
  async firedByClean(session: Session, tables: Table[], catalogue: Catalogue): Promise<Finding[]> {
    const found: HiddenWrite[] = [];
    for (const table of tables) {
      await this.routines.refresh(session, this.routines.freshnessForTable(table));
      const triggers = triggersOf(table);
      const areSeen = triggers.length > 0 && triggers.every((name) => this.seenTriggers.has(name));
      found.push(
        ...(areSeen ? [] : this.routines.finder.onTable(table, 'insert')),
        ...this.routines.finder.onTable(table, 'delete'),
      );
    }
    return this.routines.finder
      .withConsequences(found, (name) => catalogue.likeliest(name))
      .map((write) => describeHiddenWrite(write, catalogue));
  }

  /** Call after the statements have run. */
  follow({ statements, session, transactions, catalogues }: Call): void {
    for (const statement of statements) {
      if (isWrite(statement) || statement.kind === 'read' || isFindOrCreate(statement)) continue;
      // A block or procedure may define anything.
      const isOpaque = /^(DO|CALL|EXECUTE)$/.test(verbOf(statement));
      if (isOpaque) {
        catalogues.doubt();
        this.routines.nextTest();
      }
      if (!definesRoutine(statement)) continue;
      const invalidate = (): void => this.routines.invalidate();
      invalidate();
      transactions.onRollback(session.connection, { run: invalidate, onCommit: invalidate });
    }
  }
}
