import { asTidyError, TidyError } from '../../errors';
import type { InstanceState } from '../../instance/state';
import { connectOutsidePool, disconnect, isAlive } from '../../sequelize/pool';
import { Session } from '../../session/session';
import { bestEffort } from '../../support/best-effort';
import { Deadline, DEFAULT_TIMEOUT } from '../../support/clock';
import { Mutex } from '../../support/mutex';

/** A run's own connection, outside the pool. It holds the lock that shows the run to be alive, which ends with the process. */
export abstract class OwnConnection {
  private session: Session | undefined;
  private readonly turn = new Mutex();

  constructor(
    protected readonly instance: InstanceState,
    private readonly onReconnect: () => void,
  ) {}

  /** Takes the run's locks on a new connection, and makes its settings. */
  protected abstract setUp(session: Session, deadline: Deadline): Promise<void>;

  /** A pooler that has no server connection to spare keeps its client waiting. */
  protected async open(deadline: Deadline): Promise<Session> {
    const { db, dialect } = this.instance;
    const opening = connectOutsidePool(db).catch((error) =>
      Promise.reject(asTidyError(error, 'DATABASE_ERROR', 'Could not connect to the database')),
    );
    const connection = await deadline.race(opening);
    if (connection) return Session.direct(db, dialect, connection);
    void bestEffort(
      'close a late connection',
      opening.then((late) => disconnect(db, late)),
    );
    throw new TidyError(
      'LOCK_TIMEOUT',
      `Waited ${deadline.timeout} ms for a connection outside the pool, and changed nothing. ` +
        "Behind a pooler, trackChanges needs session mode, and two server connections more than the app's.",
    );
  }

  private async connect({ timeout }: Deadline): Promise<Session> {
    const deadline = new Deadline(Math.max(timeout, DEFAULT_TIMEOUT));
    const session = await this.open(deadline);
    try {
      await this.setUp(session, deadline);
    } catch (error) {
      await bestEffort('disconnect', disconnect(this.instance.db, session.connection));
      throw error;
    }
    if (this.session) this.onReconnect();
    return (this.session = session);
  }

  use<T>(deadline: Deadline, work: (session: Session) => Promise<T>): Promise<T> {
    return this.turn.run(async () => {
      const { holdProcess } = this.instance.dialect.driver;
      const session =
        this.session && isAlive(this.instance.db, this.session.connection)
          ? this.session
          : await this.connect(deadline);
      holdProcess?.(session.connection, true);
      try {
        return await work(session);
      } finally {
        holdProcess?.(session.connection, false);
      }
    });
  }

  close(): Promise<void> {
    return this.turn.run(async () => {
      const connection = this.session?.connection;
      this.session = undefined;
      if (!connection) return;
      this.instance.dialect.driver.holdProcess?.(connection, true);
      await disconnect(this.instance.db, connection);
    });
  }
}
