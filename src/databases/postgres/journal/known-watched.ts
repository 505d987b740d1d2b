import type { Call } from '../../../instance/pipeline';
import type { Connection } from '../../../sequelize/internals';
import type { TableName } from '../../../sql/statements';

/** What the journal has learnt about which tables have its triggers, so that a write need not ask again. */
export class KnownWatched {
  /** The newest relation when all tables were last found to have them. */
  newest: string | undefined;
  private readonly names = new Set<string>();
  /** Open transactions that have put triggers on. No other connection sees those, and a rollback takes them off. */
  private readonly uncommitted = new Set<{ connection: Connection }>();

  has(table: TableName, connection: Connection): boolean {
    for (const other of this.uncommitted) if (other.connection !== connection) return false;
    return this.names.has(JSON.stringify(table));
  }

  add(tables: TableName[]): void {
    for (const table of tables) this.names.add(JSON.stringify(table));
  }

  /** Call before triggers are put on through the app's connection. */
  dependOn({ session: { connection }, transactions }: Call): void {
    const entry = { connection };
    this.uncommitted.add(entry);
    transactions.onRollback(connection, {
      onCommit: () => void this.uncommitted.delete(entry),
      run: () => {
        this.uncommitted.delete(entry);
        this.newest = undefined;
        this.names.clear();
      },
    });
  }
}
