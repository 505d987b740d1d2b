import { warn } from '../../../errors';
import type { InstanceState } from '../../../instance/state';
import type { Connection } from '../../../sequelize/internals';
import { patch } from '../../../sequelize/patch';
import { isAlive } from '../../../sequelize/pool';
import { changesData, parseStatements, verbOf } from '../../../sql/statements';
import { unmark } from '../../shared/unmark';
import { isReadOnlyRefusal } from '../errors';
import { RUN, RUN_CHANNEL } from './definitions';

interface Client {
  query: (query: unknown, ...rest: unknown[]) => unknown;
}

const MAY_UNMARK = /\b(RESET|DISCARD|UNLISTEN)\b/i;
/** What a standby answers to LISTEN. Nothing can be written there. */

/**
 * Marks an instance's connections with its run, twice over. The trigger reads a setting, which is quick. If
 * `RESET ALL` has cleared that in mid-statement, it looks at the channels that the connection listens on.
 */
export class ConnectionMarks {
  private readonly marked = new Set<Connection>();
  /** For each connection whose `query` is patched, what takes the patch off. */
  private readonly watched = new Map<Connection, () => void>();
  private readonly setting: string;
  private readonly channel: string;
  private isOver = false;

  constructor(
    private readonly instance: InstanceState,
    run: number,
  ) {
    this.setting = `SET ${RUN} = ${run}`;
    this.channel = `${RUN_CHANNEL}${run}`;
  }

  async ensure(connection: Connection): Promise<void> {
    if (this.isOver || this.marked.has(connection)) return;
    for (const other of this.watched.keys()) if (!isAlive(this.instance.db, other)) this.release(other);
    if (!this.watched.has(connection)) this.watched.set(connection, this.watch(connection));
    await this.mark(connection);
    // A rollback would take the marks back.
    if (!this.instance.transactions.open.has(connection)) this.marked.add(connection);
  }

  private async mark(connection: Connection): Promise<void> {
    const { send } = this.instance.dialect.driver;
    await send(connection, { sql: `${this.setting}; LISTEN ${this.channel}` }).catch((error: unknown) => {
      if (!isReadOnlyRefusal(error)) throw error;
    });
  }

  /** On the driver's client, since hooks and helpers reset connections past Sequelize. */
  private watch(connection: Connection): () => void {
    const client = connection as Client;
    const send = client.query.bind(client);
    return patch(client, 'query', (query, ...rest) => {
      const result = send(query, ...rest);
      const sql = typeof query === 'string' ? query : (query as { text?: unknown } | undefined)?.text;
      if (typeof sql === 'string' && MAY_UNMARK.test(sql)) this.follow(connection, sql);
      return result;
    });
  }

  private follow(connection: Connection, sql: string): void {
    const statements = parseStatements(sql, 'postgres');
    const verbs = statements.map(verbOf);
    if (!this.watched.has(connection) || !verbs.some((verb) => MAY_UNMARK.test(verb))) return;
    if (verbs.includes('RESET') && verbs.includes('UNLISTEN') && statements.some(changesData))
      warn(
        'CANNOT_UNDO',
        'Writes that follow both RESET and UNLISTEN in one text are not journalled, and stay.',
      );
    // The driver sends in order, so this comes before whatever the app sends next.
    this.mark(connection).catch(() => this.marked.delete(connection));
  }

  private release(connection: Connection): void {
    this.watched.get(connection)?.();
    this.watched.delete(connection);
    this.marked.delete(connection);
  }

  removeAll(): Promise<void> {
    this.isOver = true;
    const connections = [...this.watched.keys()];
    for (const connection of connections) this.release(connection);
    return unmark(this.instance, connections, `RESET ${RUN}; UNLISTEN ${this.channel}`);
  }
}
