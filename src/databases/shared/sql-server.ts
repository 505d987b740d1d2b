import type { OpenConnection, ServerAccess } from '../../contracts/copies';
import type { SqlRunner } from '../../contracts/sql-runner';

/** The part of a `DatabaseServer` that is the same wherever databases have names, and SQL makes and drops them. */
export abstract class SqlServer {
  protected readonly session: SqlRunner;

  protected constructor(
    protected readonly access: ServerAccess,
    private readonly connection: OpenConnection,
  ) {
    this.session = connection.session;
  }

  abstract create(name: string, mark: string, source?: string): Promise<void>;
  abstract drop(name: string): Promise<void>;

  locationOf(name: string): string {
    return name;
  }

  async replace(name: string, mark: string, source: string): Promise<void> {
    await this.drop(name);
    await this.create(name, mark, source);
  }

  close(): Promise<void> {
    return this.connection.close();
  }
}
