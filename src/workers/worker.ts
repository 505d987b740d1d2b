import { relative } from 'node:path';
import type { Sequelize } from 'sequelize';
import { messageOf, TidyError, warn } from '../errors';
import { bestEffort } from '../support/best-effort';
import { debug } from '../support/debug';
import { Mutex } from '../support/mutex';
import type { PendingRow } from '../trackers/created/options';
import type { Claim } from './copy/make-copy';
import { WorkerCopy } from './copy/worker-copy';
import { describeChanges, digestOf, type Fingerprint } from './fingerprint';
import { progress } from './template/progress';
import { AppInstances } from './undo/app-instances';
import { createUndoer } from './undo/create-undoer';
import type { Layers } from './undo/layers';
import { TestCycle } from './undo/test-cycle';
import { forgetPending, pendingOf, type Undoer } from './undo/undoer';

/** Follows a runner through its files and tests, on one copy of the database. */
export class Worker {
  /** For the instances that come from now on: runs before each goes on to connect. */
  afterWaiting: (() => Promise<void>) | undefined;
  private readonly instances: AppInstances;
  private readonly copy: WorkerCopy;
  private readonly undoer: Undoer;
  private readonly tests: TestCycle;
  private readonly turn = new Mutex();
  private taking: Promise<Fingerprint> | undefined;
  private starting: Promise<void> | undefined;
  private abandoning: Promise<void> | undefined;
  private givingBack: Promise<void> | undefined;
  /** What the copy holds between files, if the run's own hooks have written to it. */
  private shared: Fingerprint | undefined;
  private file: string | undefined;
  private runningTests = 0;
  /** `forget()` has asked for the rows to stay in the copy. */
  private isLeftToLookAt = false;

  constructor(readonly claim: Claim) {
    this.copy = new WorkerCopy(claim, () => this.instances.dropConnections());
    this.undoer = createUndoer(claim, () => this.take());
    this.instances = new AppInstances(this.undoer);
    this.tests = new TestCycle(this.undoer, this.instances);
  }

  private take(): Promise<Fingerprint> {
    return (this.taking ??= Promise.resolve(this.givingBack).then(() => this.copy.take()));
  }

  /** Whatever needs the copy first starts this, be it a hook or a query that the app sends as it loads. */
  private start(): Promise<void> {
    return (this.starting ??= this.take().then((original) => this.undoer.start(original)));
  }

  /** For an instance of the app's that opens the copy. */
  include(db: Sequelize): void {
    const { abandoning, afterWaiting } = this;
    this.instances.add(db, () =>
      Promise.resolve(abandoning)
        .then(() => this.start())
        .then(afterWaiting),
    );
  }

  /** Ends the file before, if that is another one. */
  private async turnTo(path: string | undefined): Promise<void> {
    const file = path && relative(this.claim.prepared.root, path);
    if (this.file !== undefined && file !== this.file) await this.finish(this.shared !== undefined);
    this.file = file;
  }

  /** Before a file loads. It may write as it does, and then run no hook, if it fails or all its tests are skipped. */
  loadFile(path: string | undefined): Promise<void> {
    return this.turn.run(() => this.turnTo(path));
  }

  beginFile(path: string | undefined): Promise<void> {
    return this.turn.run(() => this.turnTo(path).then(() => this.start()));
  }

  /** Makes what has been written so far last for all files, until {@link endFile}. */
  shareWrites(): Promise<void> {
    return this.whenStarted(async () => {
      await this.undoer.keepWrites();
      for (const layers of this.undoer.layers) layers.share();
      this.shared = await this.copy.read();
    });
  }

  beginTest(): Promise<void> {
    const isFirst = this.runningTests++ === 0;
    return this.whenStarted(async () => {
      if (isFirst) await this.tests.begin(this.file);
    });
  }

  /** Concurrent tests are undone when the last of them ends. */
  endTest(): Promise<void> {
    if (this.runningTests === 0 || --this.runningTests > 0) return Promise.resolve();
    // Even if another test has begun by then: that one waits for its turn, and would keep this one's rows.
    return this.whenStarted(() => this.tests.end());
  }

  endFile(): Promise<void> {
    return this.turn.run(() => this.finish(false).finally(() => this.instances.closeIdleConnections()));
  }

  /** As {@link endFile}, where the app's instances end with their file. */
  abandonFile(): Promise<void> {
    const instances = this.instances.list();
    const ended = (this.taking ? this.endFile() : Promise.resolve()).finally(() =>
      this.instances.release(instances),
    );
    this.abandoning = bestEffort('end a file', ended);
    return ended;
  }

  private async finish(keepsShared: boolean): Promise<void> {
    const { file, taking } = this;
    [this.file, this.runningTests] = [undefined, 0];
    if (!taking) return;
    const original = await this.start().then(
      () => taking,
      () => undefined,
    );
    if (!original || this.isLeftToLookAt) return this.letGo(() => Promise.resolve());

    const expected = (keepsShared && this.shared) || original;
    const hasFailed = await this.undoLayers(keepsShared);
    const found = await this.copy.read(expected).catch((error: Error) => error);
    const isClean = found === expected && !hasFailed;
    if (isClean && keepsShared) return this.undoer.noteLayers();
    const losesShared = keepsShared && digestOf(expected) !== digestOf(original);
    await this.letGo(() => this.copy.giveBack(file, isClean));
    if (found === expected) return;
    const change =
      'rows' in found ? describeChanges(expected, found) : `it could not be read (${messageOf(found)})`;
    warn(
      'DATABASE_CHANGED',
      `${file ?? 'A root hook'} left the database changed: ${change}. The worker's copy was made anew${losesShared ? ', without what the root hooks had written' : ''}.`,
    );
  }

  /** Returns whether it failed. The check that follows names what that has left. */
  private async undoLayers(keepsShared: boolean): Promise<boolean> {
    const undo = (layers: Layers): Promise<void> => (keepsShared ? layers.undoFile() : layers.undoAll());
    let hasFailed = false;
    for (const layers of this.undoer.layers) {
      await undo(layers).catch((error: unknown) => {
        debug('could not undo the file: %s', messageOf(error));
        hasFailed = true;
      });
    }
    if (!hasFailed) return false;
    await this.instances.rollBackTransactions();
    for (const layers of this.undoer.layers) await bestEffort('undo the file', undo(layers));
    await bestEffort('forget what cannot be undone', forgetPending(this.undoer));
    return true;
  }

  /** The next use of the copy waits for `work`, and checks the copy again. */
  private async letGo(work: () => Promise<void>): Promise<void> {
    await bestEffort('let go of the journal', this.undoer.pause());
    const done = work();
    this.givingBack = bestEffort('give the copy back', done);
    [this.taking, this.starting, this.shared, this.isLeftToLookAt] = [undefined, undefined, undefined, false];
    await done;
  }

  private inspecting<T>(name: string, work: () => Promise<T>): Promise<T> {
    if (this.claim.prepared.settings.tracker !== 'transaction') return this.whenStarted(work);
    const message = `clean.${name}() needs rows that are committed. Set tracker: 'changes' while you debug.`;
    return Promise.reject(new TidyError('INVALID_ARGUMENT', message));
  }

  private whenStarted<T>(work: () => Promise<T>): Promise<T> {
    return this.turn.run(() => this.start().then(work));
  }

  clean(): Promise<void> {
    return this.whenStarted(() => this.undoer.clean());
  }

  pending(): Promise<PendingRow[]> {
    return this.inspecting('pending', () => pendingOf(this.undoer));
  }

  forget(): Promise<void> {
    return this.inspecting('forget', async () => {
      await forgetPending(this.undoer);
      this.isLeftToLookAt = true;
      progress.line(`the rows stay in ${this.claim.location} until another test file takes that copy.`);
    });
  }
}
