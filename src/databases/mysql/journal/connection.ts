import { TidyError } from '../../../errors';
import type { InstanceState } from '../../../instance/state';
import type { Session } from '../../../session/session';
import { restoring } from '../../../session/transact';
import type { Deadline } from '../../../support/clock';
import { OwnConnection } from '../../shared/own-connection';
import {
  assignmentsOf,
  LENIENT_MODE,
  lockTimeouts,
  NO_SELECT_LIMIT,
  SHOW_CURRENT_COUNTERS,
} from '../settings';
import { EVERY_TABLE, JournalObjects, RESTORING, UNLOGGED } from './definitions';

const A_YEAR = 31_536_000;
/** Another run may be making the triggers of many tables. Each of its own waits is bounded. */
const INSTALL_WAIT = 300;

const SETTINGS = [
  'autocommit = 1',
  'foreign_key_checks = 0',
  'unique_checks = 1',
  'sql_safe_updates = 0',
  `sql_select_limit = ${NO_SELECT_LIMIT}`,
  "time_zone = '+00:00'",
  // The triggers keep this mode, so they never fail a write over a value.
  `sql_mode = '${LENIENT_MODE}'`,
  `wait_timeout = ${A_YEAR}`,
  `${UNLOGGED} = ${EVERY_TABLE}`,
  `${RESTORING} = ''`,
];

export class JournalConnection extends OwnConnection {
  /** Known once there is a connection. */
  objects = new JournalObjects('');
  private timeout: number | undefined;
  private listenerLock: string | undefined;
  private isInstalling = false;

  constructor(
    instance: InstanceState,
    private readonly run: number,
    onReconnect: () => void,
  ) {
    super(instance, onReconnect);
  }

  protected async setUp(session: Session): Promise<void> {
    const schema = await session.dialect.catalogue.databaseName(session);
    if (schema !== this.objects.schema) this.objects = new JournalObjects(schema);
    await session.script([
      `SET ${SETTINGS.join(', ')}`,
      // It locks no gaps, and so nothing of other workers.
      'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
      SHOW_CURRENT_COUNTERS,
      ...(this.run ? [`DO GET_LOCK(${this.objects.runLock(this.run)}, 0)`] : []),
    ]);
    const wasListening = this.listenerLock !== undefined;
    this.timeout = this.listenerLock = undefined;
    await this.listenToEveryone(session, wasListening);
  }

  async limitWaits(session: Session, { timeout }: Deadline): Promise<void> {
    if (timeout === this.timeout) return;
    await session.run(`SET ${assignmentsOf(lockTimeouts(timeout))}`);
    this.timeout = timeout;
  }

  /** Shows the triggers whether they are to log the writes of connections that belong to no run. */
  async listenToEveryone(session: Session, listens: boolean): Promise<void> {
    if (listens === (this.listenerLock !== undefined)) return;
    if (this.listenerLock) await session.run(`DO RELEASE_LOCK(${this.listenerLock})`);
    this.listenerLock = undefined;
    if (!listens) return;
    for (const lock of this.objects.listenerLocks) {
      if (Number(await session.value(`SELECT GET_LOCK(${lock}, 0)`)) !== 1) continue;
      this.listenerLock = lock;
      return;
    }
    throw new TidyError(
      'CANNOT_UNDO',
      `${this.objects.listenerLocks.length} trackers with connections: 'all' are running on this database already. Stop those that have done their work.`,
    );
  }

  /** Keeps other runs from changing the journal's tables and triggers meanwhile. */
  async withInstallLock<T>(session: Session, work: () => Promise<T>): Promise<T> {
    if (this.isInstalling) return work();
    const { installLock } = this.objects;
    if (Number(await session.value(`SELECT GET_LOCK(${installLock}, ${INSTALL_WAIT})`)) !== 1)
      throw new TidyError(
        'LOCK_TIMEOUT',
        `Waited ${INSTALL_WAIT} s for another process that is installing trackChanges, and changed nothing.`,
      );
    this.isInstalling = true;
    return restoring(() => {
      this.isInstalling = false;
      return session.run(`DO RELEASE_LOCK(${installLock})`);
    }, work);
  }
}
