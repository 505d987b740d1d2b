import type { Sequelize } from 'sequelize';
import { instanceStateOf } from '../../instance-state-of';
import type { InstanceState } from '../../instance/state';
import { dropConnections } from '../../sequelize/address';
import { selectTables } from '../../session/model-tables';
import type { Session } from '../../session/session';
import { CopyTracker } from '../../trackers/changes/copy-tracker';
import { createChangesCleaner } from '../../trackers/changes/track-changes';
import { TEST_TRANSACTIONS } from '../../trackers/transaction/shared-connection';
import type { WorkerTrackerOptions } from '../config/tidy-config';
import { differingKeys, type Fingerprint } from '../fingerprint';
import { Layers } from './layers';
import type { Undoer } from './undoer';

interface CounterPositions {
  /** Quick to read, for telling which have moved. */
  values: Map<string, string>;
  resets: Map<string, string>;
}

/** One journal for the whole copy, whoever writes. Counters go back to just where they were before the test. */
export class JournalUndoer implements Undoer {
  layers: Layers[] = [];
  private readonly host: InstanceState;
  private readonly tracker: CopyTracker;
  private counters: CounterPositions | undefined;

  constructor(
    host: Sequelize,
    private readonly options: WorkerTrackerOptions,
  ) {
    this.host = instanceStateOf('trackChanges', host);
    this.tracker = new CopyTracker(this.host, options);
  }

  include(instance: InstanceState): () => Promise<void> {
    const exclude = this.tracker.include(instance);
    return () => Promise.resolve(exclude());
  }

  async start({ counters: resets }: Fingerprint): Promise<void> {
    const { tracker, options } = this;
    const clean = createChangesCleaner(tracker, options);
    this.layers = [new Layers(clean)];
    await tracker.withSession(async (session) => {
      if (options.restartIds !== false) this.counters = { values: await this.readValues(session), resets };
    });
    // The first clean is what `verify` compares the others with.
    if (options.verify) await clean();
  }

  private async readValues(session: Session): Promise<Map<string, string>> {
    const counters = await this.tracker.counterReader.read(session);
    return new Map(counters.map(({ name, value }) => [name, String(value)]));
  }

  async keepWrites(): Promise<void> {
    if (!(await this.tracker.hasNewWrites())) return;
    for (const layers of this.layers) await layers.keep();
    await this.noteLayers();
  }

  async noteLayers(): Promise<void> {
    if (!this.counters) return;
    this.counters = await this.tracker.withSession(async (session) => {
      const ignored = selectTables(
        session,
        await this.host.catalogues.fresh(session),
        this.options.ignore ?? [],
      );
      return {
        values: await this.readValues(session),
        resets: await session.dialect.copies.counterResets(session, ignored),
      };
    });
  }

  async clean(): Promise<void> {
    const { counters, tracker } = this;
    for (const layers of this.layers) await layers.clean();
    // A test's own `trackInTransaction` may be keeping rows that we cannot see.
    if (!counters || tracker.guests.some((guest) => guest.part(TEST_TRANSACTIONS).trackers > 0)) return;
    await this.tracker.withSession(async (session) => {
      const moved = differingKeys(counters.values, await this.readValues(session));
      await session.script(moved.flatMap((name) => counters.resets.get(name) ?? []));
    });
  }

  async pause(): Promise<void> {
    this.layers = [];
    await this.tracker.pause();
    await dropConnections(this.host.db);
  }
}
