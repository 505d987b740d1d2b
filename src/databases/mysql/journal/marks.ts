import type { InstanceState } from '../../../instance/state';
import type { Connection } from '../../../sequelize/internals';
import { patch } from '../../../sequelize/patch';
import { isAlive } from '../../../sequelize/pool';
import { bestEffort } from '../../../support/best-effort';
import { unmark } from '../../shared/unmark';

/** The drivers' methods that clear a connection's variables. */
const RESETS = ['changeUser', 'reset'] as const;

type Resettable = Partial<Record<(typeof RESETS)[number], (...parameters: unknown[]) => unknown>>;

/** Marks an instance's connections with its run, in a user variable, which the triggers read. */
export class ConnectionMarks {
  /** For each marked connection, what takes the patches off. */
  private readonly marked = new Map<Connection, (() => void)[]>();
  private variable = '';
  private isOver = false;

  constructor(
    private readonly instance: InstanceState,
    private readonly run: number,
  ) {}

  has(connection: Connection): boolean {
    return this.marked.has(connection);
  }

  async ensure(connection: Connection, variable: string): Promise<void> {
    const { db, dialect } = this.instance;
    if (this.isOver || this.marked.has(connection)) return;
    for (const other of this.marked.keys()) if (!isAlive(db, other)) this.release(other);
    this.variable = variable;
    await dialect.driver.send(connection, { sql: `SET ${variable} = ${this.run}` });
    if (!this.isOver && !this.marked.has(connection)) this.marked.set(connection, this.watch(connection));
  }

  /** Hooks and helpers reset connections past Sequelize. The driver sends in order, so the new mark comes before the next write. */
  private watch(connection: Resettable): (() => void)[] {
    return RESETS.flatMap((name) => {
      const reset = connection[name]?.bind(connection);
      if (!reset) return [];
      return patch(connection, name, (...parameters) => {
        const result = reset(...parameters);
        this.release(connection);
        void bestEffort('mark a connection again', this.ensure(connection, this.variable));
        return result;
      });
    });
  }

  private release(connection: Connection): void {
    for (const restore of this.marked.get(connection) ?? []) restore();
    this.marked.delete(connection);
  }

  removeAll(): Promise<void> {
    this.isOver = true;
    const connections = [...this.marked.keys()];
    for (const connection of connections) this.release(connection);
    return unmark(this.instance, connections, `SET ${this.variable} = NULLIF(${this.variable}, ${this.run})`);
  }
}
