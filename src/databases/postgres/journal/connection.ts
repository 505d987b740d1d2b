import type { InstanceState } from '../../../instance/state';
import { disconnect } from '../../../sequelize/pool';
import type { Session } from '../../../session/session';
import type { Deadline } from '../../../support/clock';
import { OwnConnection } from '../../shared/own-connection';
import { LOCK } from '../advisory-locks';
import { TEXT_SETTINGS } from '../settings';
import { IDLE_LOCK, ROWS_SEEN, RUN, UNCOUNTED_UPDATES } from './definitions';
import { isBehindPooler, requireSessionPooling } from './pooler';

/** Below PostgreSQL's `deadlock_timeout`, so that in a deadlock it is we who step back, and not the app. */
const LOCK_ATTEMPT = 100;
const PREPARED_LIMIT = 200;

const SETTINGS = [
  ...TEXT_SETTINGS,
  `${RUN} = 0`,
  // An event trigger may write rows outside an undo too.
  `${ROWS_SEEN} = 0`,
  `${UNCOUNTED_UPDATES} = '.'`,
  `lock_timeout = ${LOCK_ATTEMPT}`,
  'synchronous_commit = off',
  'row_security = off',
  // Plans are kept, so they must stay good however the tables grow: always by index, one journal entry at a time.
  'plan_cache_mode = force_generic_plan',
  ...['jit', 'enable_seqscan', 'enable_hashjoin', 'enable_mergejoin'].map((name) => `${name} = off`),
];

/** It also keeps the plans of the undo statements. */
export class JournalConnection extends OwnConnection {
  private isIdle = true;
  private readonly prepared = new Map<string, string>();

  constructor(
    instance: InstanceState,
    private readonly run: number,
    onReconnect: () => void,
  ) {
    super(instance, onReconnect);
  }

  protected async setUp(session: Session, deadline: Deadline): Promise<void> {
    // Before anything is set, which a pooler would pass on to its other clients.
    if (await isBehindPooler(session)) {
      const second = await this.open(deadline);
      await requireSessionPooling(session, second).finally(() =>
        disconnect(this.instance.db, second.connection),
      );
    }
    const locks = this.run ? [...(this.isIdle ? [IDLE_LOCK] : []), LOCK] : [];
    await session.script([
      ...locks.map((lock) => `SELECT pg_advisory_lock(${lock}, ${this.run})`),
      ...SETTINGS.map((setting) => `SET ${setting}`),
    ]);
    this.prepared.clear();
  }

  get isInUse(): boolean {
    return !this.isIdle;
  }

  /** Shows other runs, and the trigger, that the tracker is in use. */
  async showInUse(session: Session): Promise<void> {
    if (this.isIdle) await session.run(`SELECT pg_advisory_unlock(${IDLE_LOCK}, ${this.run})`);
    this.isIdle = false;
  }

  /** Drops the kept plans if they have become many. */
  async prune(session: Session): Promise<void> {
    if (this.prepared.size >= PREPARED_LIMIT)
      await session.run('DEALLOCATE ALL').then(() => this.prepared.clear());
  }

  /** The statement that runs `sql` from a kept plan. It takes a run, and a layer or an entry, as `$1` and `$2`. */
  async execution(session: Session, sql: string, run: number, after: number | string): Promise<string> {
    let name = this.prepared.get(sql);
    if (name === undefined) {
      name = `tidy_${this.prepared.size}`;
      await session.run(`PREPARE ${name} (int, int8) AS ${sql}`);
      this.prepared.set(sql, name);
    }
    return `EXECUTE ${name} (${run}, ${after})`;
  }
}

/** Repeats a transaction that met a lock or lost a race, until the deadline. */
export async function retrying<T>(
  { dialect }: Session,
  deadline: Deadline,
  work: () => Promise<T>,
  isRace: (error: unknown) => boolean = () => false,
): Promise<T> {
  for (;;) {
    try {
      return await work();
    } catch (error) {
      const failure = dialect.classifyError(error);
      const mayPass = failure === 'lock' || failure === 'conflict' || isRace(error);
      if (!mayPass || deadline.remaining < LOCK_ATTEMPT) throw error;
    }
  }
}
