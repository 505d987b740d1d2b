import type { TidyError } from '../../errors';
import type { InstanceState } from '../../instance/state';
import type { Connection } from '../../sequelize/internals';
import { bestEffort } from '../../support/best-effort';
import { listNames } from '../../support/list-names';
import { AppQueries } from './app-queries';
import { AppWrites, type Test } from './app-writes';
import type { IdRestarter } from './id-restarter';
import type { Layer } from './layer';
import { Leftovers } from './leftovers';
import { RealTransaction } from './real-transaction';
import { reportRowsLeft } from './rows-left';
import { warnOnce } from './warn-once';

/** The pooled connection under a test, from its first query until it goes back as it was found. */
export class HeldConnection {
  readonly real: RealTransaction;
  readonly writes: AppWrites;
  readonly queries: AppQueries;
  /** What undone layers have left on the connection, and could not be removed yet. */
  private readonly unremoved = new Leftovers();
  private hasReportedRows = false;

  constructor(
    private readonly instance: InstanceState,
    readonly connection: Connection,
    test: Test,
  ) {
    this.real = new RealTransaction(instance, connection);
    this.writes = new AppWrites(instance, this.real, test);
    this.queries = new AppQueries(instance.dialect, this.real, this.writes);
  }

  /** Undoes these layers: all there are if `isAll`, which ends the transaction. */
  async rollBack(layers: Layer[], isAll: boolean, restarter: IdRestarter | undefined): Promise<void> {
    const { real, unremoved } = this;
    this.queries.close();
    if (restarter)
      await restarter.note(
        real,
        layers.map(({ written }) => written),
      );
    // Before the rollback, after which a pooler may give the connection to another client.
    for (const { leftovers } of layers.toReversed())
      if (!leftovers.isEmpty) await leftovers.remove((sql) => real.run(true, () => real.session.run(sql)));
    for (const { leftovers } of layers) unremoved.adopt(leftovers);
    const savepoint = layers.find((layer) => layer.savepoint)?.savepoint;
    if (isAll) await real.rollBack();
    else if (savepoint) await real.rollBackTo(savepoint, 'cleaner');
  }

  /** After {@link rollBack}: sees to what that has not undone. */
  async tidyUp(
    layers: Layer[],
    isAll: boolean,
    restarter: IdRestarter | undefined,
  ): Promise<TidyError | undefined> {
    const { instance, real, unremoved } = this;
    const run = <T>(work: () => Promise<T>): Promise<T> => (isAll ? work() : real.run(true, work));
    if (!unremoved.isEmpty) await unremoved.remove((sql) => run(() => real.session.run(sql)));
    if (real.hasLeftRows) {
      const known = {
        wasReported: this.hasReportedRows,
        hasTemporaryTables: this.writes.hasTemporaryTables,
      };
      [real.hasLeftRows, this.hasReportedRows] = [false, true];
      const written = layers.map((layer) => layer.written);
      await run(() => reportRowsLeft(instance, real.session, written, known));
    }
    return restarter?.restart(real, real.hasWritten);
  }

  /** After the transaction has ended. With `isSuspect`, that was not our doing, and `layers` have not been undone. */
  async giveBack(layers: Layer[], isSuspect: boolean): Promise<void> {
    const { instance, connection, real, unremoved } = this;
    const { db, dialect, pool } = instance;
    const hasPool = dialect.transactions.concurrency(db) === 'many writers';
    for (const { leftovers } of layers) unremoved.adopt(leftovers);
    if (real.leftovers.length > 0) await unremoved.note(real.leftovers);
    if (!unremoved.isEmpty && !(isSuspect && hasPool)) await unremoved.remove((sql) => real.session.run(sql));
    if (hasPool && (isSuspect || !unremoved.isEmpty))
      return bestEffort('close the connection', pool.discard(connection));
    if (!unremoved.isEmpty)
      warnOnce(
        instance,
        'DIFFERS_FROM_PRODUCTION',
        `Later tests will find ${listNames(unremoved.names)} as this one left it.`,
      );
    pool.release(connection);
  }
}
