import { isDeepStrictEqual } from 'node:util';
import type { Dialect } from '../../contracts/dialect';
import type { AppQuery, UnderTest } from '../../contracts/under-test';
import type { Response } from '../../sequelize/driver';
import { changesData, parseStatements, type Statement, verbOf } from '../../sql/statements';
import { type AppConnection, idleConnection, isInTransaction } from './app-connection';
import type { AppWrites } from './app-writes';
import type { RealTransaction } from './real-transaction';
import { needsNoTransactionError, refuseCommitting } from './errors';

const isSameQuery = ({ request: a }: AppQuery, b: AppQuery | undefined): boolean =>
  a.sql === b?.request.sql && isDeepStrictEqual(a.parameters, b.request.parameters);

const makesSessionObject = ({ tokens: [verb, object] }: Statement): boolean =>
  verb?.keyword === 'PREPARE' || (verb?.keyword === 'CREATE' && /^TEMP/.test(object?.keyword ?? ''));

/** Decides how each query of the app's runs: as a read, as a write, outside the transaction, or not at all. */
export class AppQueries {
  private readonly rules: UnderTest;
  /** The settings of the pool's hook that were sent last. */
  private preamble: AppQuery[] = [];
  private readonly sentByHooks = new Set<string>();

  constructor(
    private readonly dialect: Dialect,
    private readonly real: RealTransaction,
    private readonly writes: AppWrites,
  ) {
    this.rules = dialect.transactions.underTest;
  }

  send(sender: AppConnection, query: AppQuery, isFromHook: boolean): Promise<Response> {
    return isFromHook ? this.sendForHook(sender, query) : this.run(sender, query, false);
  }

  /** Each loan passes for another connection, so a hook repeats what it does once for each. */
  private async sendForHook(sender: AppConnection, query: AppQuery): Promise<Response> {
    const { request, statements } = query;
    const only = statements.length === 1 ? statements[0] : undefined;
    const sql = only && this.rules.formInHook?.(only);
    if (only && sql)
      return this.run(
        sender,
        { request: { ...request, sql }, statements: parseStatements(sql, only.syntax) },
        true,
      );
    if (!statements.some(makesSessionObject)) return this.run(sender, query, true);
    const wasSent = this.sentByHooks.has(request.sql);
    const response = await this.run(sender, query, true).catch((error: Error) =>
      wasSent ? this.dialect.driver.emptyResponse('') : Promise.reject(error),
    );
    this.sentByHooks.add(request.sql);
    return response;
  }

  private async run(sender: AppConnection, query: AppQuery, isFromHook: boolean): Promise<Response> {
    const { real, rules } = this;
    const { request, statements } = query;
    // In a transaction of the app's, or in a text with others, these fail in production too.
    const alone = statements.length === 1 && !isInTransaction(sender) ? statements[0] : undefined;
    const isMaintenance = alone !== undefined && rules.isMaintenance(alone);
    if (isMaintenance && sender.preamble.length === 0 && !(await this.hasWritten()))
      return real.outside(() => real.session.send(request));
    refuseCommitting(this.dialect, statements);
    if (sender.preamble.length > 0) await this.resume(sender);
    try {
      const read = this.passesForRead(query) ? await this.read(sender, query) : undefined;
      if (read) return read;
      const response = await this.write(sender, (alone && this.transactionalForm(query, alone)) ?? query);
      if (isFromHook && statements.every((statement) => this.maySet(statement)))
        this.preamble = sender.preamble = [...sender.preamble, query];
      return response;
    } catch (error) {
      throw alone && rules.needsNoTransaction(error)
        ? needsNoTransactionError(alone, isMaintenance, error)
        : error;
    }
  }

  private passesForRead({ statements }: AppQuery): boolean {
    return statements.every(
      (statement) => statement.kind === 'read' && !this.rules.readHasEffect?.(statement),
    );
  }

  /** Sends nothing and returns undefined if it turns out that the query may write. */
  private read(sender: AppConnection, { request, statements }: AppQuery): Promise<Response | undefined> {
    const { real } = this;
    const work = async (): Promise<Response | undefined> => {
      for (const statement of statements) if (await real.follower.readRunsCode?.(statement)) return undefined;
      return real.session.send(request);
    };
    return real.run(false, work, sender.scope.settings);
  }

  /** A read may have written too, through a view. */
  private async hasWritten(): Promise<boolean> {
    const { real, rules } = this;
    if (real.hasWritten || !real.hasBegun || !rules.holdsWrites) return real.hasWritten;
    return real.run(true, async () => (await rules.holdsWrites?.(real.session)) === true);
  }

  async commit(writer: AppConnection): Promise<void> {
    if (!this.writes.needsCommit(writer)) return;
    if (writer.preamble.length > 0) await this.resume(writer);
    await this.writes.commit(writer);
  }

  /** At the edge of a layer, whose rollback takes the hook's settings along. */
  close(): void {
    this.writes.close();
    this.preamble = [];
  }

  /** A hook may leave its settings to a routine. Locks and prepared statements last, and are not to be taken twice. */
  private maySet(statement: Statement): boolean {
    const isCall = /^(SELECT|CALL|DO)$/.test(verbOf(statement)) && !changesData(statement);
    return this.rules.isSetting(statement) || (isCall && !this.rules.survivesRollback(statement));
  }

  private write(writer: AppConnection, query: AppQuery): Promise<Response> {
    const survivesRollback = query.statements.every((statement) => this.rules.survivesRollback(statement));
    return this.writes.write(writer, { ...query, survivesRollback });
  }

  private transactionalForm({ request }: AppQuery, statement: Statement): AppQuery | undefined {
    const sql = this.rules.transactionalForm?.(statement);
    return sql
      ? { request: { ...request, sql }, statements: parseStatements(sql, statement.syntax) }
      : undefined;
  }

  /** The hook may have run for another loan since it ran for this one, and have chosen another tenant. */
  private async resume({ preamble }: AppConnection): Promise<void> {
    if (
      preamble.length === this.preamble.length &&
      preamble.every((one, at) => isSameQuery(one, this.preamble[at]))
    )
      return;
    this.preamble = [];
    // Not as the sender's own, whose rollback would undo them.
    for (const query of preamble) await this.write(idleConnection(), query);
    this.preamble = preamble;
  }
}
