import type { Journal } from '../../databases/shared/journal';
import type { OpenTransaction } from '../../instance/open-transactions';
import type { Call } from '../../instance/pipeline';
import { InstanceState } from '../../instance/state';
import { openTransactionError } from '../../instance/timeout-errors';
import type { Response, Send } from '../../sequelize/driver';
import { changesData, isControl, isWrite, type Statement, type TableName } from '../../sql/statements';
import { isTransient } from '../../sql/transient-ddl';
import { bestEffort } from '../../support/best-effort';
import type { Deadline } from '../../support/clock';
import { mayHaveRunInPart } from '../partial-failure';
import { PendingWrites } from '../pending-writes';
import type { DdlWarnings } from './ddl-warnings';
import { hideOwnObjects, withoutOwnTables } from './hide-journal';

/** What the app's calls need of their run. */
interface Run {
  readonly journal: Journal;
  readonly ddl: DdlWarnings;
  /** The last sealed layer. */
  readonly sealed: number;
  readonly hasWaitingTrackers: boolean;
  start(call?: Call): Promise<void>;
  isIgnoredByAll(name: TableName): boolean;
}

const writesNothing = (statement: Statement): boolean => statement.kind === 'read' || isControl(statement);

/** Sends the app's calls through the journal, and knows which of them an undo has to wait for. */
export class JournalledCalls {
  /** Something may have been written since the last undo. */
  isDirty = false;
  /** How many that may write have begun. */
  begun = 0;
  /** The tables that the test is known to have written to since the last undo began. */
  private readonly lateWrites = new Set<string>();
  private readonly writing = new WeakSet<OpenTransaction>();
  private readonly pendingWrites: PendingWrites;

  constructor(
    private readonly host: InstanceState,
    private readonly run: Run,
  ) {
    this.pendingWrites = new PendingWrites(host.pool);
  }

  /** Those that came too late for the last undo. */
  get tablesWrittenLate(): string[] {
    return [...this.lateWrites];
  }

  intercept(call: Call, next: Send): Promise<Response> {
    const { request, statements, session } = call;
    // What runs inside a test's transaction is rolled back with it.
    if (session.isVirtual) return next(request);
    const isGuest = session.db !== this.host.db;
    const send = isGuest && statements.some(({ kind }) => kind === 'ddl') ? this.tellingHost(next) : next;
    if (!this.run.hasWaitingTrackers) return this.route(call, send);
    // Before a read too: installing needs locks that a transaction might hold once it is under way.
    return this.run.start(isGuest ? undefined : call).then(
      () => this.route(call, send),
      (error: Error) => (statements.some(changesData) ? Promise.reject(error) : this.read(call, next, false)),
    );
  }

  /** A guest's DDL reaches only the guest's own catalogue. */
  private tellingHost(next: Send): Send {
    return (request) => next(request).finally(() => this.host.catalogues.invalidate());
  }

  private route(call: Call, next: Send): Promise<Response> {
    const { request, statements, session } = call;
    if (statements.every(writesNothing)) return this.read(call, next, true);
    if (isTransient(request.sql)) return next(request);
    const sql = withoutOwnTables(call);
    if (sql !== undefined) {
      const origin = { inTransaction: session.inTransaction, cleaning: call.cleaning };
      const { pipeline } = InstanceState.of(session.db, session.dialect);
      return pipeline.send(session.connection, { ...request, sql }, origin);
    }
    this.isDirty = true;
    this.begun++;
    for (const statement of statements) this.noteTables(statement);
    return this.pendingWrites.during(() => this.write(call, next));
  }

  private noteTables(statement: Statement): void {
    const { table, nested } = statement;
    if (table && isWrite(statement) && !this.run.isIgnoredByAll(table)) this.lateWrites.add(table.name);
    for (const inner of nested) this.noteTables(inner);
  }

  private async read(call: Call, next: Send, hasStarted: boolean): Promise<Response> {
    const { journal } = this.run;
    if (hasStarted && journal.beforeRead) await bestEffort('update the triggers', journal.beforeRead(call));
    return hideOwnObjects(call.request, await next(call.request));
  }

  private async write(call: Call, next: Send): Promise<Response> {
    const { ddl, journal } = this.run;
    const response = await (ddl.passes(call) ? journal.send(call, next) : this.followingDdl(call, next));
    const transaction = call.transactions.open.get(call.session.connection);
    if (transaction) this.writing.add(transaction);
    return hideOwnObjects(call.request, response);
  }

  private async followingDdl(call: Call, next: Send): Promise<Response> {
    const { ddl, journal, sealed } = this.run;
    const foreseen = await ddl.before(call);
    const response = await journal.send(call, next, foreseen.calledCode).catch((error: unknown) => {
      if (mayHaveRunInPart(call, error)) ddl.after(call, foreseen);
      throw error;
    });
    ddl.after(call, foreseen);
    ddl.followCopies(call, sealed);
    return response;
  }

  /** Uncommitted entries are out of sight, so wait for the transactions that may have some. */
  async settle(instances: () => InstanceState[], deadline: Deadline): Promise<void> {
    this.lateWrites.clear();
    await this.pendingWrites.settle(deadline);
    const isSettled = (): boolean =>
      !instances().some(({ transactions }) => transactions.list().some((one) => this.writing.has(one)));
    if (!isSettled() && !(await deadline.until(isSettled))) throw openTransactionError(deadline);
  }
}
