import type { Sequelize } from 'sequelize';
import type { TidyError } from '../../errors';
import type { InstanceState } from '../../instance/state';
import { bestEffort } from '../../support/best-effort';
import { type Cleaner, joinProblems } from '../../trackers/cleaner';
import { Layers } from './layers';
import { isBlocked, type Undoer } from './undoer';

interface TrackedInstance {
  layers: Layers;
  mayHaveWritten: boolean;
}

/** For the trackers that see one instance each: `trackCreated` and `trackInTransaction`. */
export class InstanceUndoer implements Undoer {
  private readonly tracked = new Set<TrackedInstance>();

  constructor(private readonly track: (db: Sequelize) => Cleaner) {}

  get layers(): Layers[] {
    return [...this.tracked].map(({ layers }) => layers);
  }

  include({ db, dialect, pipeline }: InstanceState): () => Promise<void> {
    const entry = { layers: new Layers(this.track(db)), mayHaveWritten: false };
    this.tracked.add(entry);
    const stopListening = pipeline.use(({ request, statements }, next) => {
      // A read may call a function that writes. But where ids wait for every kept layer, none is kept for a read.
      entry.mayHaveWritten ||=
        !dialect.counters.restartCommits || statements.some(({ kind }) => kind !== 'read');
      return next(request);
    });
    return async () => {
      this.tracked.delete(entry);
      stopListening();
      // What it leaves, the check after the file finds.
      await bestEffort('stop a tracker', entry.layers.clean.stop());
    };
  }

  async keepWrites(): Promise<void> {
    for (const entry of this.tracked) {
      if (entry.mayHaveWritten) await entry.layers.keep();
      entry.mayHaveWritten = false;
    }
  }

  /** One that fails must not stop the others, whose rows the next test would keep as those of a `beforeAll`. */
  async clean(): Promise<void> {
    const problems: TidyError[] = [];
    for (const { layers } of this.tracked) {
      await layers.clean().catch((error: TidyError) => problems.push(error));
      // The caller rolls the transaction back, and cleans again.
      if (isBlocked(problems[0])) break;
    }
    for (const entry of this.tracked) entry.mayHaveWritten = false;
    const error = joinProblems(problems);
    if (error) throw error;
  }

  start(): Promise<void> {
    return Promise.resolve();
  }

  noteLayers(): Promise<void> {
    return Promise.resolve();
  }

  pause(): Promise<void> {
    for (const entry of this.tracked) entry.mayHaveWritten = false;
    return Promise.resolve();
  }
}
