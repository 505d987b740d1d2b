import type { Call } from '../../../instance/pipeline';
import type { Connection } from '../../../sequelize/internals';
import type { TableName } from '../../../sql/statements';
import type { UnwatchedTable } from './watch-tables';

/** What the journal has learnt about which tables have its triggers, so that a write need not ask again. */
export class KnownWatched {
  /** The newest relation when all tables were last found to have them. */
  newest: string | undefined;
  private readonly names = new Set<string>();
  /** Triggers that open transactions have put on. No other connection sees those, and a rollback takes them off. */
  private readonly uncommitted = new Set<{ connection: Connection; tables: UnwatchedTable[] }>();

  private lockedAgainst(connection: Connection): UnwatchedTable[] {
    return [...this.uncommitted].flatMap((one) => (one.connection === connection ? [] : one.tables));
  }

  has(table: TableName, connection: Connection): boolean {
    return (
      this.names.has(JSON.stringify(table)) &&
      !this.lockedAgainst(connection).some(({ writtenAs }) => writtenAs.includes(table.name))
    );
  }

  add(tables: TableName[]): void {
    for (const table of tables) this.names.add(JSON.stringify(table));
  }

  /** Those that this call is to put triggers on. It waits for another transaction only where its own write would. */
  claim(
    unwatched: UnwatchedTable[],
    { session: { connection }, statements, transactions }: Call,
  ): UnwatchedTable[] {
    const locked = new Set(this.lockedAgainst(connection).map(({ oid }) => oid));
    const tables = unwatched.filter(
      ({ oid, writtenAs }) =>
        !locked.has(oid) || statements.some(({ table }) => table && writtenAs.includes(table.name)),
    );
    if (tables.length === 0) return tables;
    const entry = { connection, tables };
    this.uncommitted.add(entry);
    transactions.onRollback(connection, {
      onCommit: () => void this.uncommitted.delete(entry),
      run: () => {
        this.uncommitted.delete(entry);
        this.newest = undefined;
        this.names.clear();
      },
    });
    return tables;
  }
}
