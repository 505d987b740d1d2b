import { databaseOf } from '../../databases';
import type { Capture } from '../../databases/shared/capture';
import type { Database } from '../../databases/shared/database';
import { messageOf } from '../../errors';
import { hasWritten } from '../../instance/open-transactions';
import type { Call } from '../../instance/pipeline';
import type { InstanceState, StatePart } from '../../instance/state';
import type { Response, Send } from '../../sequelize/driver';
import type { AnyModel, Connection } from '../../sequelize/internals';
import { watchModelHooks } from '../../sequelize/model-hooks';
import { tableNameOf } from '../../session/model-tables';
import { changesData, isControl, isWrite, labelOf } from '../../sql/statements';
import { unique } from '../../support/collections';
import { Mutex } from '../../support/mutex';
import { PendingWrites } from '../pending-writes';
import { definesAndRuns, mayAskBefore } from '../when-to-ask';
import { type ClassifiedWrites, WriteClassifier } from './classify-writes';
import { DdlFollower } from './ddl-follower';
import { HiddenCode } from './hidden-code';
import { NameScopes } from './name-scopes';
import { Records } from './records';
import { Reporter } from './reporter';
import { rowsStay } from './reports';
import { type Subscriber, Subscribers } from './subscribers';
import { type RecorderParts, TrackedCall } from './tracked-call';
import { undoneByOthers } from './undone-by-others';

/** Watches the statements of one Sequelize instance, and records the rows that they create. */
export class Recorder implements RecorderParts {
  readonly records = new Records();
  readonly ddl = new DdlFollower(this.records);
  readonly hiddenCode: HiddenCode;
  readonly capture: Capture;
  /** Held while rows are being removed. */
  readonly removing = new Mutex();
  readonly pendingWrites: PendingWrites;
  subscribers = new Subscribers([]);
  classifier = new WriteClassifier(this.records, this.ddl, this.subscribers);
  private readonly nameScopes = new NameScopes();
  /** What the last statement on a connection changed, if that was a write. */
  private readonly rowCounts = new WeakMap<Connection, number>();
  private readonly database: Database;
  private readonly detach: (() => void)[];

  constructor(private readonly instance: InstanceState) {
    this.database = databaseOf(instance.db);
    this.capture = this.database.capture;
    this.pendingWrites = new PendingWrites(instance.pool);
    this.hiddenCode = new HiddenCode(instance.dialect);
    this.detach = [
      instance.pipeline.use((call, next) => this.intercept(call, next)),
      watchModelHooks(
        instance.db,
        () => this.pendingWrites.arrived,
        (model) => this.reportUnseen(model),
      ),
    ];
  }

  add(subscriber: Subscriber): void {
    this.subscribe([...this.subscribers.all, subscriber]);
  }

  remove(subscriber: Subscriber): void {
    this.subscribe(this.subscribers.all.filter((other) => other !== subscriber));
    if (this.subscribers.all.length > 0) return;
    for (const detach of this.detach) detach();
    this.instance.discard(RECORDER);
  }

  private subscribe(all: Subscriber[]): void {
    this.subscribers = new Subscribers(all);
    this.classifier = new WriteClassifier(this.records, this.ddl, this.subscribers);
  }

  /** Another connection may change the schema between tests. Where a write cannot tell, the next one asks first. */
  nextTest(): void {
    const { catalogues } = this.instance;
    if (!catalogues.current?.hasIdentities) catalogues.doubt();
    this.hiddenCode.routines.nextTest();
    this.records.incomplete.clear();
  }

  private intercept(call: Call, next: Send): Promise<Response> {
    const { request, statements, session } = call;
    if (call.cleaning) return next(request);
    const writes = statements.some(changesData);
    // What holds no lock yet can wait for a clean to end.
    const canWait = !session.inTransaction && (writes || statements[0]?.kind === 'begin');
    const resumed = canWait && this.pendingWrites.whenResumed();
    const send = this.keepingRowCount(call, next);
    const route = (): Promise<Response> => {
      if (statements.every(isControl)) return this.sendControl(call, send);
      return writes ? this.pendingWrites.during(() => this.track(call, send)) : this.track(call, send);
    };
    return resumed ? resumed.then(route) : route();
  }

  /** The one route of every statement that could write: classify, capture, record. */
  private async track(call: Call, next: Send, isRetry = false): Promise<Response> {
    const { session, statements } = call;
    const isUndone = undoneByOthers(this.instance, session);
    // A repeated `create` has its answers at once, and each `await` would cost it more than they do.
    const scope = statements.some(changesData) ? this.nameScopes.of(call) : {};
    const classified = this.classifier.classify(call, 'then' in scope ? await scope : scope, isUndone);
    const writes = 'then' in classified ? await classified : classified;
    const found = this.hiddenCode.find(call, writes);
    const hidden = Array.isArray(found) ? found : await found;
    const tracked = new TrackedCall(this, call, writes, hidden, isUndone);
    let response: Response;
    try {
      response = await tracked.capture(next);
    } catch (error) {
      await tracked.recordFailure(error);
      if (isRetry || !(await this.failedOnOldCatalogue(call, writes, error))) throw error;
      return this.track(call, next, true);
    } finally {
      this.nameScopes.follow(call);
      this.hiddenCode.follow(call);
    }
    if (definesAndRuns(statements) && mayAskBefore(statements))
      hidden.push(...(await this.hiddenCode.findAgain(call, writes, session)));
    if (!tracked.recordPlainInsert()) await tracked.record();
    return response;
  }

  /** A commit that gets no answer counts as a rollback, since its keys may be free. But its rows may be there. */
  private async sendControl(call: Call, next: Send): Promise<Response> {
    const { session, statements, transactions, catalogues } = call;
    const open = statements.some(({ kind }) => kind === 'commit')
      ? transactions.open.get(session.connection)
      : undefined;
    try {
      return await (open && hasWritten(open)
        ? this.pendingWrites.during(() => next(call.request))
        : next(call.request));
    } catch (error) {
      const written =
        open && session.dialect.transactions.isUnanswered(error)
          ? open.rollbackHandlers.flatMap(({ table }) => table ?? [])
          : [];
      const reporter = new Reporter(call, this.subscribers, catalogues.current);
      for (const { label } of unique(written))
        reporter.report(rowsStay(label, `a COMMIT got no answer (${messageOf(error)})`));
      throw error;
    }
  }

  private keepingRowCount({ session: { connection }, statements }: Call, next: Send): Send {
    const { database, rowCounts } = this;
    if (!database.withRowCount) return next;
    const count = rowCounts.get(connection);
    const only = statements.length === 1 ? statements[0] : undefined;
    rowCounts.delete(connection);
    return async (request) => {
      const sql =
        count !== undefined && only?.sql === request.sql ? database.withRowCount?.(only, count) : undefined;
      const response = await next(sql === undefined ? request : { ...request, sql });
      if (only && isWrite(only)) rowCounts.set(connection, response.results[0]?.rowCount ?? 0);
      return response;
    };
  }

  /** What the capture added to the statement may name a column that another connection has dropped. */
  private async failedOnOldCatalogue(
    { session, statements, catalogues }: Call,
    { catalogue }: ClassifiedWrites,
    error: unknown,
  ): Promise<boolean> {
    const { dialect } = session;
    if (!catalogue || dialect.classifyError(error) !== 'stale') return false;
    catalogues.doubt();
    const isAborted =
      session.inTransaction && dialect.transactions.afterFailure(undefined, error) === 'aborted';
    return (
      statements.length === 1 && !isAborted && (await catalogues.get(session)).version !== catalogue.version
    );
  }

  /** With the statements out of sight, so is the transaction, and the row may yet be rolled back. It cannot be recorded. */
  private reportUnseen(model: AnyModel): void {
    const name = tableNameOf(this.instance.dialect, model);
    const finding = rowsStay(
      labelOf(name),
      `${model.name} created a row, and no statement of it came past the tracker`,
    );
    for (const { ignore, reports } of this.subscribers.all) {
      if (!ignore.hasName(name)) reports.UNTRACKED_ROWS.add(finding).onCommit();
    }
  }
}

export const RECORDER: StatePart<Recorder> = {
  name: 'recorder',
  create: (instance) => new Recorder(instance),
};
