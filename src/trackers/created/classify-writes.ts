import type { NameScope } from '../../contracts/catalogue-reader';
import { assignsKey, isPlainInsert, type Write } from '../../databases/shared/capture';
import type { Call } from '../../instance/pipeline';
import { actsOnDelete, reachedFrom, rekeysOnUpdate } from '../../schema/cascades';
import type { Catalogue } from '../../schema/catalogue';
import { findColumn, type Table } from '../../schema/table';
import { assignments, insertClauses, joinedTargets } from '../../sql/clauses';
import { changesData, hasKeywords, isWrite, type Statement, type TableName } from '../../sql/statements';
import type { DdlFollower } from './ddl-follower';
import { qualify } from './name-scopes';
import type { Records } from './records';
import type { Subscribers } from './subscribers';
import { truncatedTables } from './truncated-rows';
import type { IsUndone } from './undone-by-others';

/** What the statements of one call mean for the records. */
export interface ClassifiedWrites {
  /** Undefined where nothing is recorded and nothing will be. */
  catalogue: Catalogue | undefined;
  scope: NameScope;
  /** Every write to a table of the catalogue. */
  all: Write[];
  /** Those whose rows matter and can be asked for. */
  toCapture: Write[];
  /** Those whose rows matter and cannot. */
  uncapturable: Write[];
  /** Writes to something that is no table of the catalogue. */
  toUnknownTables: Statement[];
  truncated: Table[];
  /** The call is one plain insert, which is to be captured. The same object then serves each call with its text. */
  plainInsert?: Write | undefined;
}

export const createsRows = ({ kind }: Statement): boolean => kind === 'insert' || kind === 'import';

/** Whether the server runs a comment such as `/*!80000 … *\/` depends on its version. */
const hasVersionedComment = ({ sql, syntax }: Statement): boolean =>
  syntax.startsWith('mysql') && /\/\*(M!|![5-9]\d{4}|!\d{6})/.test(sql.replace(/'[^']*'/g, ''));

/** Sorts the writes of a call by what the recorder can do about them. */
export class WriteClassifier {
  /** A model sends the same text for each `create`, so what was worked out for the first serves the rest. */
  private readonly plainInserts = new WeakMap<Statement[], ClassifiedWrites>();

  constructor(
    private readonly records: Records,
    private readonly ddl: DdlFollower,
    private readonly subscribers: Subscribers,
  ) {}

  classify(call: Call, scope: NameScope, isUndone: IsUndone): ClassifiedWrites | Promise<ClassifiedWrites> {
    const known = this.plainInserts.get(call.statements);
    const holds =
      known &&
      known.catalogue === call.catalogues.current &&
      known.scope.schema === scope.schema &&
      !scope.temporary?.length;
    return holds ? known : this.classifyAnew(call, scope, isUndone);
  }

  private async classifyAnew(call: Call, scope: NameScope, isUndone: IsUndone): Promise<ClassifiedWrites> {
    const { statements } = call;
    const targets = statements.flatMap((outer, index) =>
      [outer, ...outer.nested]
        .filter((statement) => isWrite(statement) && !this.ddl.rebuilds.isCopy(statement))
        .flatMap((statement) => {
          const joined = joinedTargets(statement);
          const names = joined.length > 0 ? joined : [statement.table ?? { name: '' }];
          return names.map((name) => ({
            statement,
            index,
            name: qualify(name, scope),
            isJoined: joined.length > 0,
          }));
        }),
    );
    const isTemporary = (name: TableName): boolean =>
      this.ddl.temporary.has(name) ||
      (name.schema !== 'main' && (scope.temporary?.includes(name.name.toLowerCase()) ?? false));
    const catalogue = await this.catalogueFor(
      call,
      targets.map(({ name }) => name).filter((name) => !isTemporary(name)),
      targets.length > 0,
    );
    const result: ClassifiedWrites = {
      catalogue,
      scope,
      all: [],
      toCapture: [],
      uncapturable: [],
      toUnknownTables: [],
      truncated: [],
    };
    if (!catalogue) return result;
    result.truncated = statements.flatMap((statement) =>
      statement.kind === 'truncate' ? truncatedTables(statement, catalogue, scope) : [],
    );
    // So that its tables stay in the catalogue after a USE.
    call.catalogues.include({ schema: scope.schema, name: '' });
    // In a script that rolls back or changes the schema, it is not known what became of each write.
    const isOutcomeUnknown =
      statements.length > 1 &&
      statements.some(({ kind }) => kind === 'rollback' || kind === 'rollbackTo' || kind === 'ddl');
    for (const { statement, index, name, isJoined } of targets) {
      const table = catalogue.likeliest(name);
      if (!table) {
        if (!isJoined && !isTemporary(name)) result.toUnknownTables.push(statement);
        else if (statement.kind === 'insert') this.ddl.noteInsert(statement, []);
        continue;
      }
      if (
        isJoined &&
        statement.kind === 'update' &&
        ![...assignments(statement).keys()].some((column) => findColumn(table, column))
      )
        continue;
      const write: Write = { statement, index, table, candidates: catalogue.candidates(name) };
      result.all.push(write);
      if (
        !write.candidates.some((candidate) =>
          this.affectsRecords(statement, candidate, catalogue, result.all),
        )
      ) {
        if (createsRows(statement) || isUndone(table.label) || !this.watchesChanges(table, catalogue))
          continue;
        write.created = this.records.keysOf(table);
      }
      if (
        statement.kind === 'insert' &&
        !isUndone(table.label) &&
        insertClauses(statement).conflict === 'update' &&
        this.watchesChanges(table, catalogue)
      )
        write.createdBefore = this.records.keysOf(table);
      const canCapture =
        !isOutcomeUnknown &&
        !isJoined &&
        statement.kind !== 'import' &&
        !isTemporary(name) &&
        !hasVersionedComment(statement);
      result[canCapture ? 'toCapture' : 'uncapturable'].push(write);
    }
    const only = statements.length === 1 ? statements[0] : undefined;
    if (!only || only !== result.toCapture[0]?.statement || !isPlainInsert(only)) return result;
    result.plainInsert = result.toCapture[0];
    this.plainInserts.set(statements, result);
    return result;
  }

  /** Read again if a write names a table that it does not know. */
  private async catalogueFor(
    { session, statements, catalogues }: Call,
    names: TableName[],
    writes: boolean,
  ): Promise<Catalogue | undefined> {
    // DDL alone needs no catalogue unless there are records, and `sync` sends a lot of it.
    const needsOne =
      writes ||
      statements.some(({ kind }) => kind === 'truncate') ||
      (statements.some(changesData) && this.records.nonEmpty.length > 0);
    if (!needsOne) return undefined;
    const catalogue = await catalogues.get(session);
    const unknown = names.filter((name) => catalogue.candidates(name).length === 0);
    for (const name of unknown) catalogues.include(name);
    return unknown.length === 0 ? catalogue : catalogues.fresh(session);
  }

  /** `earlier` are the call's writes so far, whose rows are not recorded yet. */
  private affectsRecords(
    statement: Statement,
    table: Table,
    catalogue: Catalogue,
    earlier: Write[],
  ): boolean {
    if (createsRows(statement)) return this.subscribers.of(catalogue, table).length > 0;
    const replaces = hasKeywords({ tokens: statement.tokens.slice(0, 3) }, 'REPLACE');
    if (statement.kind === 'update' && !replaces && !assignsKey(statement, table)) return false;
    const reached = reachedFrom(table, statement.kind === 'delete' ? actsOnDelete : rekeysOnUpdate);
    return [table, ...reached].some(
      (other) =>
        this.records.ofTable(other) ??
        earlier.some((write) => write.table === other && createsRows(write.statement)),
    );
  }

  watchesChanges(table: Table, catalogue: Catalogue): boolean {
    return this.subscribers
      .of(catalogue, table)
      .some(({ reports }) => reports.CHANGED_ROWS.wants(table.label));
  }
}
