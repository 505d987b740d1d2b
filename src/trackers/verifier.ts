import type { Transaction } from 'sequelize';
import { failedBecause, TidyError } from '../errors';
import type { Call } from '../instance/pipeline';
import type { InstanceState } from '../instance/state';
import type { Response, Send } from '../sequelize/driver';
import { transactionInternals } from '../sequelize/internals';
import { isFinished } from '../sequelize/transactions';
import { databaseChangedError, ROWS_FOR_ERROR } from '../snapshots/database-changed-error';
import {
  DatabaseReader,
  type Expectation,
  type Inspection,
  type ReaderOptions,
} from '../snapshots/database-reader';
import {
  type ReadingConnection,
  withConnectionOutsideTransactions,
  withReadingConnection,
} from '../snapshots/reading-connection';
import type { TableDifference } from '../snapshots/table-comparison';
import { DEFAULT_TIMEOUT } from '../support/clock';
import { getOrCreate } from '../support/collections';
import { Mutex } from '../support/mutex';

export interface VerifyOptions {
  /**
   * After cleaning, compare the database with what it should hold, and throw `DATABASE_CHANGED` if it differs:
   * in `each` clean, or only in `stop()`. Off by default.
   */
  verify?: 'each' | 'stop';
}

interface VerifierOptions extends VerifyOptions, Omit<ReaderOptions, 'timeout'> {
  timeout?: number | undefined;
  /** The tracker cleans inside this one while it is open. */
  transaction?: Transaction | undefined;
  /** Runs when the verifier has given a connection back. */
  afterReading?: () => void;
}

/** What the database should hold once all later layers are undone, or why that is not known. */
type Checkpoint = (Required<Expectation> & { readIn: Transaction | undefined }) | TidyError;

function wasRolledBack(transaction: Transaction | undefined): boolean {
  if (!transaction) return false;
  const { finished, parent } = transactionInternals(transaction);
  return finished === 'rollback' || wasRolledBack(parent);
}

const ENDINGS = new Set(['commit', 'rollback', 'rollbackTo']);
/** Sequelize asks this while someone waits for the first connection, perhaps with a deadline. */
const VERSION_QUERY = /^(SHOW SERVER_VERSION|SELECT VERSION\(\) as `version`);?$/;

/** The `verify` option: checks a tracker's work against images of the database. Without the option it does nothing. */
export class Verifier {
  private madeReader: DatabaseReader | undefined;
  private readonly timeout: number;
  private readonly turn = new Mutex();
  /** One for the start and, with `each`, one for each kept layer. */
  private readonly checkpoints: Checkpoint[] = [];
  /** The start as others saw it, for when `options.transaction` is rolled back. */
  private committedStart: Checkpoint | undefined;
  private starting: Promise<void> | undefined;
  private stopIntercepting: (() => void) | undefined;
  private isOn: boolean;

  /** Make it after its tracker, so that it sees the first statement before the tracker does. */
  constructor(
    private readonly instance: InstanceState,
    private readonly options: VerifierOptions,
  ) {
    this.isOn = options.verify !== undefined;
    this.timeout = options.timeout ?? DEFAULT_TIMEOUT;
    if (!this.isOn) return;
    // Now, since the test that sends the first statement may have mocked the file system.
    void this.reader;
    this.stopIntercepting = instance.pipeline.use((call, next) => this.intercept(call, next), 'outer');
  }

  /** Making it loads its code, which a tracker that does not verify can do without. */
  private get reader(): DatabaseReader {
    return (this.madeReader ??= new DatabaseReader(this.instance, {
      ...this.options,
      timeout: this.timeout,
    }));
  }

  /** While statements are held back: the wait for that to end. The tracker does not know of them yet. */
  get holdingBack(): Promise<void> | undefined {
    return this.stopIntercepting && this.starting;
  }

  private get openTransaction(): Transaction | undefined {
    const { transaction } = this.options;
    return transaction && !isFinished(transaction) ? transaction : undefined;
  }

  /** Holds the first statements back until the database has been read, on their connection: the pool may have no other. */
  private async intercept({ request, statements, session, cleaning }: Call, next: Send): Promise<Response> {
    if (cleaning || VERSION_QUERY.test(request.sql) || statements.every(({ kind }) => ENDINGS.has(kind)))
      return next(request);
    const transaction = this.openTransaction;
    await this.start(
      transaction
        ? { connection: transactionInternals(transaction).connection, inTransaction: true }
        : session,
    );
    return next(request);
  }

  private start(reading: ReadingConnection): Promise<void> {
    return (this.starting ??= this.readStart(reading).finally(() => this.release()));
  }

  private async readStart(reading: ReadingConnection): Promise<void> {
    const { instance, reader } = this;
    this.checkpoints.push(await this.readCheckpoint(() => reader.inspect(reading)));
    if (!this.openTransaction || instance.dialect.transactions.concurrency(instance.db) === 'one connection')
      return;
    this.committedStart = await this.readCheckpoint(() =>
      withConnectionOutsideTransactions(instance, (outside) => reader.inspect(outside)),
    );
  }

  private release(): void {
    this.stopIntercepting?.();
    this.stopIntercepting = undefined;
  }

  private checkpointOf({ image }: Inspection): Checkpoint {
    return { image, excused: new Map(), readIn: this.openTransaction };
  }

  /** A failure waits for the check that needs this checkpoint, so that it fails no query of the app's. */
  private readCheckpoint(inspect: () => Promise<Inspection>): Promise<Checkpoint> {
    return inspect().then(
      (inspection) => this.checkpointOf(inspection),
      (error: unknown) => failedBecause(error, 'DATABASE_ERROR', 'Nothing was compared.'),
    );
  }

  private withConnection<T>(work: (reading: ReadingConnection) => Promise<T>): Promise<T> {
    const { instance, timeout, openTransaction: transaction } = this;
    return withReadingConnection(instance, { timeout, transaction }, work).finally(this.options.afterReading);
  }

  /** The newest checkpoint. One that was read in a transaction means nothing after its rollback. */
  private get expectation(): Expectation | undefined {
    const newest = this.checkpoints.at(-1);
    if (newest instanceof TidyError) return undefined;
    if (!wasRolledBack(newest?.readIn)) return newest;
    const { committedStart } = this;
    return this.checkpoints.length === 1 && !(committedStart instanceof TidyError)
      ? committedStart
      : undefined;
  }

  private inspect(limit: number): Promise<Inspection> {
    return this.withConnection(async (reading) => {
      await this.start(reading);
      return this.reader.inspect(reading, this.expectation, limit);
    });
  }

  /** These differences stay in the database, and must not come up again when a kept layer is undone. */
  private excuse(differences: TableDifference[]): void {
    for (const checkpoint of [...this.checkpoints, this.committedStart]) {
      if (!checkpoint || checkpoint instanceof TidyError) continue;
      for (const { table, outcomes } of differences)
        getOrCreate(checkpoint.excused, table.sql, () => []).push(outcomes);
    }
  }

  /** After the tracker has sealed a layer. */
  async sealed(): Promise<void> {
    if (!this.isOn) return;
    await this.turn.run(async () => {
      if (this.options.verify === 'stop') return this.ensureStarted();
      this.checkpoints.push(await this.readCheckpoint(() => this.inspect(0)));
    });
  }

  /** `beforeAll(clean)` is how a suite starts the comparison before another process writes. */
  private async ensureStarted(): Promise<void> {
    await (this.starting ?? this.withConnection((reading) => this.start(reading)));
  }

  /** After the tracker has undone all but `kept` layers. Returns what there is to report. */
  async undone(kept: number, stopping: boolean): Promise<TidyError | void> {
    if (!this.isOn) return;
    return this.turn
      .run(async () => {
        if (stopping) {
          this.isOn = false;
          this.release();
        }
        if (!stopping && this.options.verify === 'stop') return this.ensureStarted();
        // An instance that was never used is not worth a connection.
        if (stopping && !this.starting) return;
        return this.check(kept).finally(() => stopping && this.checkpoints.splice(0));
      })
      .catch((error: unknown) => failedBecause(error, 'DATABASE_ERROR', 'Nothing was compared.'));
  }

  private async check(kept: number): Promise<TidyError | void> {
    this.checkpoints.splice(kept + 1);
    const inspection = await this.inspect(ROWS_FOR_ERROR);
    const { differences } = inspection;
    const replaced = this.checkpoints.pop();
    this.excuse(differences);
    this.checkpoints.push(this.checkpointOf(inspection));
    if (replaced instanceof TidyError) return replaced;
    if (differences.length === 0) return;
    return databaseChangedError(
      this.instance.dialect,
      differences,
      'what the database should hold after cleaning',
      'They stay as they are, and are not reported again. List tables that may change in options.ignore.',
    );
  }

  /** Runs a tracker's `forget`, and lets pass all that differs at that time. */
  async forgetting(forget: () => Promise<void> | void): Promise<void> {
    await forget();
    await this.turn.run(async () => {
      if (this.isOn) this.excuse((await this.inspect(0)).differences);
    });
  }
}
