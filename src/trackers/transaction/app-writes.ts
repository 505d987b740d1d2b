import type { AppQuery, Settings, SideEffects } from '../../contracts/under-test';
import type { TidyError } from '../../errors';
import type { InstanceState } from '../../instance/state';
import type { Response } from '../../sequelize/driver';
import { isWrite } from '../../sql/statements';
import {
  type AppConnection,
  isInTransaction,
  type RollbackPoint,
  type TransactionScope,
} from './app-connection';
import { Commits } from './commits';
import type { Layer } from './layer';
import { committedBy, type RealTransaction } from './real-transaction';
import { replayError } from './errors';
import { type Replay, sendRepeatably } from './replay-write';
import { warnOnce } from './warn-once';
import { WriteLog } from './write-log';

export interface Test {
  topLayer(): Layer;
  /** For the next clean to throw. */
  report(problem: TidyError): void;
}

export interface Write extends AppQuery {
  /** All that it does stays through a rollback. */
  survivesRollback: boolean;
}

/** The app's writes, and the commits and rollbacks that end them. Calls never overlap. */
export class AppWrites {
  /** The test has made a temporary table, which may be of an engine that has no transactions. */
  hasTemporaryTables = false;
  private readonly log: WriteLog;
  private readonly commits: Commits;

  constructor(
    private readonly instance: InstanceState,
    private readonly real: RealTransaction,
    private readonly test: Test,
  ) {
    this.log = new WriteLog(real, (sql, cause) => test.report(replayError(sql, cause)));
    this.commits = new Commits(real, this.log, (problem) => test.report(problem));
  }

  async write(writer: AppConnection, write: Write): Promise<Response> {
    const { written } = this.test.topLayer();
    for (const statement of write.statements) written.note(statement);
    await this.commits.beforeWrite(writer);
    const response = await this.log.write(writer, write.request.sql, (isExposed) =>
      this.real.run(true, () => this.perform(writer, write, isExposed), writer.scope.settings),
    );
    if (write.statements.every(isWrite)) this.real.renewGuard();
    return response;
  }

  private async perform(
    writer: AppConnection,
    write: Write,
    isExposed: boolean,
  ): Promise<[Response, Replay | undefined]> {
    const { real, commits } = this;
    const { scope } = writer;
    const effects = await this.sideEffectsOf(writer, write);
    // Before it is sent, since one that fails may have written a part.
    real.hasWritten ||= !write.survivesRollback;
    const send = (): Promise<[Response, Replay | undefined]> =>
      this.following(effects, () => this.send(write, isExposed));
    let closing: string[] = [];
    const commit = async (): Promise<void> => {
      const ending = this.widened(scope, effects);
      if (!write.survivesRollback && commits.hasWork(ending)) closing = await commits.commit(writer, ending);
    };
    const [response, repeat] = await (isInTransaction(writer)
      ? send()
      : commits.autocommitting(send, commit));
    if (isInTransaction(writer)) writer.scope = this.widened(scope, effects);
    const replay = (again: Replay): Replay =>
      this.replayOf(
        () => this.following(effects, again).then(() => real.session.script(closing)),
        scope.settings,
      );
    return [response, repeat && replay(repeat)];
  }

  private async send(write: Write, isExposed: boolean): Promise<[Response, Replay | undefined]> {
    const { instance, real } = this;
    const { underTest } = instance.dialect.transactions;
    const { request, statements } = write;
    const send = async (): Promise<[Response, Replay | undefined]> =>
      isExposed && !write.survivesRollback
        ? sendRepeatably(real.session, instance, request, statements)
        : [await real.session.send(request), undefined];
    const sent = await (underTest.mayEndTransaction(write)
      ? real.detectingCommit(request.sql, send)
      : send());
    if (underTest.showsEnd?.(sent[0])) throw committedBy(request.sql);
    return sent;
  }

  private async following<T>(effects: SideEffects, send: () => Promise<T>): Promise<T> {
    const result = await this.real.settings.following(effects, send);
    await effects.afterwards?.();
    return result;
  }

  private replayOf(work: Replay, settings: Settings): Replay {
    return () => {
      this.real.hasWritten = true;
      return this.real.run(true, work, settings);
    };
  }

  private async sideEffectsOf(writer: AppConnection, query: AppQuery): Promise<SideEffects> {
    const effects = await this.real.follower.sideEffectsOf(query);
    const { leftovers, differences = [] } = effects;
    if (leftovers) await this.test.topLayer().leftovers.note(leftovers);
    this.hasTemporaryTables ||= leftovers?.some(({ holdsRows }) => holdsRows) === true;
    for (const message of differences) warnOnce(this.instance, 'DIFFERS_FROM_PRODUCTION', message);
    // What is local to the test's own transaction holds for every query in it.
    return writer.neverCommits ? { ...effects, localSettings: [], onCommit: [] } : effects;
  }

  /** With what the statement that has just run has added. */
  private widened(scope: TransactionScope, { onCommit = [] }: SideEffects): TransactionScope {
    const { local } = this.real.settings.state;
    return local === scope.settings && onCommit.length === 0
      ? scope
      : { settings: local, onCommit: [...new Set([...scope.onCommit, ...onCommit])] };
  }

  needsCommit(writer: AppConnection): boolean {
    return !writer.neverCommits && this.log.isWriting(writer) && this.commits.hasWork(writer.scope);
  }

  /** Throws what the commit would. The caller then rolls the transaction back. */
  commit(writer: AppConnection): Promise<void> {
    const { real } = this;
    const { scope } = writer;
    return this.log.write(writer, 'COMMIT', async () => {
      const statements = await real.run(true, () => this.commits.commit(writer, scope), scope.settings);
      return [undefined, this.replayOf(() => real.session.script(statements), scope.settings)];
    });
  }

  rollBack(writer: AppConnection, point: RollbackPoint): Promise<void> {
    const { settings } = this.real.follower.settings?.areRolledBack ? point.scope : writer.scope;
    writer.scope = { ...point.scope, settings };
    if (point.entry) this.commits.rolledBack();
    return this.log.rollBack(writer, point);
  }

  /** Call when `writer` has dropped rollback points. */
  settle(writer: AppConnection): Promise<void> {
    this.log.settle(writer);
    return this.commits.catchUp();
  }

  /** At the edge of a layer, where all that was written is final. */
  close(): void {
    this.log.close();
    this.commits.rolledBack();
  }
}
