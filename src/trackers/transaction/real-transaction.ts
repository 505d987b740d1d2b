import type { Leftover, Settings, TransactionFollower } from '../../contracts/under-test';
import { messageOf } from '../../errors';
import type { InstanceState } from '../../instance/state';
import type { Connection } from '../../sequelize/internals';
import { isAlive } from '../../sequelize/pool';
import { Session } from '../../session/session';
import { bestEffort } from '../../support/best-effort';
import { debug } from '../../support/debug';
import { LocalSettings, NO_SETTINGS, type SettingsState } from './local-settings';

const SENTINEL = 'SAVEPOINT tidy_sentinel';

/** The transaction is no more, and with it all that the test wrote. */
export class TransactionLost extends Error {
  /** Instead, it may all have been committed. */
  wasCommitted = false;
}

export const committedBy = (sql: string): TransactionLost =>
  Object.assign(new TransactionLost('', { cause: new Error(`"${sql.slice(0, 60)}"`) }), {
    wasCommitted: true,
  });

/** With what a rollback to it brings back. */
interface Savepoint {
  name: string;
  settings: SettingsState;
  hasWritten: boolean;
}

/** The one real transaction under a test, and its savepoints. They are sent with the next statement, to save round trips. */
export class RealTransaction {
  readonly session: Session;
  readonly follower: TransactionFollower;
  readonly settings: LocalSettings;
  /** What it took to begin, and has to be undone at the end. */
  readonly leftovers: Leftover[] = [];
  /** Whether a rollback would lose anything. The caller of {@link run} knows that, and sets it. */
  hasWritten = false;
  /** The server has said of a rollback that it left rows. It says so again of every later one. */
  hasLeftRows = false;
  private savepoints: Savepoint[] = [];
  private unsent: string[] = [];
  private begun = false;
  private count = 0;
  /** On PostgreSQL, the topmost savepoint, to which a failed statement is rolled back. It is stale once a write follows it. */
  private guard: 'none' | 'fresh' | 'stale' = 'none';
  private renewal: Promise<void> | undefined;

  constructor(
    { db, dialect }: InstanceState,
    readonly connection: Connection,
  ) {
    this.session = Session.direct(db, dialect, connection, true);
    this.follower = dialect.transactions.underTest.follow(this.session);
    this.settings = new LocalSettings(this.follower.settings);
  }

  get hasBegun(): boolean {
    return this.begun;
  }

  private dropGuard(): void {
    const { guard } = this.session.dialect.transactions;
    if (guard && this.guard !== 'none') this.unsent.push(guard.release);
    this.guard = 'none';
  }

  savepoint(): string {
    const name = `tidy_test_${++this.count}`;
    this.dropGuard();
    this.unsent.push(`SAVEPOINT ${name}`);
    this.savepoints.push({ name, settings: this.settings.state, hasWritten: this.hasWritten });
    return name;
  }

  release(name: string): void {
    this.guard = 'none';
    this.unsent.push(`RELEASE SAVEPOINT ${name}`);
    this.savepoints.length = this.savepoints.findLastIndex((savepoint) => savepoint.name === name);
  }

  /** Undoes all since the savepoint, and removes it. */
  async rollBackTo(name: string, by: 'app' | 'cleaner'): Promise<void> {
    const savepoint = this.savepoints.findLast((one) => one.name === name) as Savepoint;
    this.settings.rolledBackTo(savepoint.settings);
    this.hasWritten = savepoint.hasWritten;
    this.follower.rolledBack?.(by);
    await this.sendRollback(`ROLLBACK TO SAVEPOINT ${name}`);
    this.release(name);
    if (by === 'cleaner') this.forgetRows();
    await this.flush();
  }

  async rollBack(): Promise<void> {
    [this.unsent, this.savepoints, this.guard, this.hasWritten] = [[], [], 'none', false];
    if (!this.begun) return;
    await this.sendRollback('ROLLBACK');
    this.forgetRows();
    await this.flush();
    this.begun = this.session.inTransaction = false;
  }

  private forgetRows(): void {
    const { forgetRows } = this.session.dialect.transactions.underTest;
    // The test's transaction beneath this one goes on.
    if (forgetRows && !this.session.isVirtual) this.unsent.push(forgetRows);
  }

  /** Where the answer to a rollback is of interest, that goes at once and by itself. */
  private async sendRollback(sql: string): Promise<void> {
    const { session } = this;
    const { underTest } = session.dialect.transactions;
    if (!underTest.leftRows) return void this.unsent.push(sql);
    await this.flush();
    await this.orLost(async () => {
      const response = await session.send({ sql });
      if (await underTest.leftRows?.(session, response)) this.hasLeftRows = true;
    });
  }

  /** Runs `work` with no transaction open. Only while nothing is written: the next statement begins anew. */
  async outside<T>(work: () => Promise<T>): Promise<T> {
    const { savepoints, settings } = this;
    await this.rollBack();
    this.follower.rolledBack?.('cleaner');
    settings.state = { local: NO_SETTINGS, beneath: NO_SETTINGS };
    this.savepoints = savepoints.map((savepoint) => ({ ...savepoint, settings: settings.state }));
    this.unsent = savepoints.map(({ name }) => `SAVEPOINT ${name}`);
    this.session.inTransaction = false;
    return work();
  }

  private async orLost(work: () => Promise<void>): Promise<void> {
    try {
      if (!isAlive(this.session.db, this.connection)) throw new Error('the connection was closed');
      await work();
    } catch (cause) {
      throw new TransactionLost('', { cause });
    }
  }

  /** After a plain write: sets the next guard without waiting, so that the server does it while the app reads its result. */
  renewGuard(): void {
    const { session } = this;
    const { guard } = session.dialect.transactions;
    if (!guard || this.guard !== 'stale' || this.unsent.length > 0 || session.isVirtual) return;
    this.guard = 'fresh';
    this.renewal = this.orLost(() => session.script([guard.release, guard.set]));
    // The next statement awaits it, and may be long in coming.
    this.renewal.catch(() => undefined);
  }

  private async flush(): Promise<void> {
    const { renewal } = this;
    this.renewal = undefined;
    if (renewal) await renewal;
    const { session, unsent, begun } = this;
    if (begun && unsent.length === 0) return;
    this.unsent = [];
    this.begun = session.inTransaction = true;
    await this.orLost(async () => {
      if (!begun) this.leftovers.push(...((await this.follower.begin(unsent)) ?? []));
      else await session.script(unsent);
    });
  }

  /** For what does not go through {@link run}, which would otherwise find the connection busy, or with the last statement's local settings. */
  async makeWay(): Promise<void> {
    if (this.renewal || this.settings.state.local !== NO_SETTINGS)
      await this.run(false, () => Promise.resolve());
  }

  /** Within {@link run}. A savepoint goes with its transaction, so this also finds one that was ended and begun again. */
  async detectingCommit<T>(sql: string, work: () => Promise<T>): Promise<T> {
    const { session } = this;
    // The test's transaction beneath this one does it.
    if (session.isVirtual) return work();
    const check = (): Promise<unknown> =>
      session.run(`RELEASE ${SENTINEL}`).catch(async (error: unknown) => {
        debug('the savepoint is gone: %s', messageOf(error));
        // If the connection is gone too, that is the likelier reason.
        await this.orLost(() => session.script(['SELECT 1']));
        await bestEffort('end a transaction that the statement began', session.run('ROLLBACK'));
        throw committedBy(sql);
      });
    await session.run(SENTINEL);
    return work().finally(check);
  }

  /**
   * Runs one statement, or one with its side queries, under these local settings. If that fails, the transaction
   * is as it was before.
   */
  async run<T>(writes: boolean, work: () => Promise<T>, local: Settings = NO_SETTINGS): Promise<T> {
    const { session, settings } = this;
    const { guard } = session.dialect.transactions;
    if (guard && this.guard !== 'fresh') {
      this.dropGuard();
      this.unsent.push(guard.set);
      this.guard = 'fresh';
    }
    if (this.renewal || this.unsent.length > 0 || !this.begun) await this.flush();
    const before = settings.state;
    try {
      if (before.local !== local) await settings.switchTo(local);
      const result = await work();
      if (guard && (writes || settings.state !== before)) this.guard = 'stale';
      return result;
    } catch (cause) {
      if (cause instanceof TransactionLost) throw cause;
      settings.rolledBackTo(before);
      const recover = async (): Promise<boolean> => {
        if (guard) await session.run(guard.rollBack);
        return session.isVirtual || session.dialect.transactions.stillInTransaction(session);
      };
      const survives = await recover().catch((error: unknown) =>
        debug('the transaction is gone: %s', messageOf(error)),
      );
      throw survives ? cause : new TransactionLost('', { cause });
    }
  }
}
