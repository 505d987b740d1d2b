import type { Call } from '../../../instance/pipeline';
import type { InstanceState } from '../../../instance/state';
import type { Catalogue } from '../../../schema/catalogue';
import type { Table } from '../../../schema/table';
import type { Response, Send } from '../../../sequelize/driver';
import type { Connection } from '../../../sequelize/internals';
import type { Session } from '../../../session/session';
import { insertClauses } from '../../../sql/clauses';
import { Rebuilds, type SchemaChange, schemaChanges } from '../../../sql/schema-changes';
import { hasKeywords, isWrite, verbOf, type Statement } from '../../../sql/statements';
import type { IsIgnored } from '../../shared/journal';
import { text } from '../values';
import { EntryLayout, JOURNAL } from './entry-layout';
import { SchemaTriggers } from './schema-triggers';
import { reachOf, setTriggers } from './triggers';

interface Watched {
  session: Session;
  /** Undefined when the triggers are not known to match any. */
  catalogue: Catalogue | undefined;
  tables: Map<Table, boolean>;
}

/**
 * Keeps the triggers in step with the statements. To journal everyone, they are {@link SchemaTriggers}.
 * To journal one instance, they are temporary, and so belong to its connections. Sequelize opens one of those
 * for each transaction, so each gets triggers only on the tables that it writes to.
 */
export class TriggerManager {
  everyone = false;
  private readonly connections = new Map<Connection, Watched>();
  private readonly rebuilds = new Rebuilds();
  private readonly inSchema: SchemaTriggers;
  /** Another connection may change the schema between tests, so each test's first write asks for its version. */
  private hasAsked = false;

  constructor(
    private readonly instance: InstanceState,
    private readonly run: number,
  ) {
    this.inSchema = new SchemaTriggers(instance, run);
  }

  install(session: Session, isIgnored?: IsIgnored): Promise<void> {
    return this.everyone ? this.inSchema.install(session, isIgnored) : this.inSchema.remove(session);
  }

  /** Follows what other connections have done to the schema. */
  async catchUp(session: Session): Promise<void> {
    if (this.everyone) await this.inSchema.catchUp(session);
    else this.instance.catalogues.doubt();
  }

  /** The undo fires our triggers too, and old ones may name a column that is gone. */
  async beforeUndo(session: Session, version: string): Promise<void> {
    this.hasAsked = false;
    if (this.everyone) return this.inSchema.catchUp(session, version);
    const watched = this.connections.get(session.connection);
    if (!watched || watched.catalogue?.version === version) return;
    this.connections.delete(session.connection);
    await setTriggers(session, this.run, 'temp', new Map());
  }

  /** Drops the temporary triggers. One on a table that another connection drops could not be dropped any more. */
  async unwatch(): Promise<void> {
    for (const [connection, { session }] of this.connections) {
      this.connections.delete(connection);
      if (isOpen(connection)) await setTriggers(session, this.run, 'temp', new Map());
    }
  }

  private async watch(
    session: Session,
    catalogue: Catalogue,
    tables: Table[],
    replaces: boolean,
  ): Promise<void> {
    const { connection } = session;
    const known = this.connections.get(connection);
    const watched =
      known?.catalogue === catalogue ? known : { session, catalogue, tables: new Map<Table, boolean>() };
    // Conflicts are logged only while they may replace: an entry for another worker's row would bring it back.
    const logsConflicts = replaces || tables.some(({ mayReplace }) => mayReplace);
    if (watched === known && tables.every((table) => watched.tables.get(table) === logsConflicts)) return;
    for (const other of this.connections.keys()) if (!isOpen(other)) this.connections.delete(other);
    const wanted = new Map([
      ...watched.tables,
      ...tables.map((table): [Table, boolean] => [table, logsConflicts]),
    ]);
    this.connections.set(connection, { ...watched, catalogue: undefined });
    await setTriggers(session, this.run, 'temp', wanted);
    const state: Watched = { session, catalogue, tables: wanted };
    this.connections.set(connection, state);
    this.instance.transactions.onRollback(connection, { run: () => this.doubt(connection) });
  }

  private lacksTriggers({ connection }: Session): boolean {
    return !this.everyone && !this.connections.get(connection)?.catalogue;
  }

  private doubt(connection: Connection): void {
    const watched = this.connections.get(connection);
    if (watched) watched.catalogue = undefined;
  }

  async send(call: Call, next: Send): Promise<Response> {
    const {
      request,
      session,
      statements: [statement],
    } = call;
    if (!statement) return next(request);
    if (statement.kind === 'ddl' || verbOf(statement) === 'VACUUM' || this.rebuilds.isCopy(statement))
      return this.sendDdl(statement, call, next);
    if (!isWrite(statement) && request.method !== 'exec') return next(request);
    if (isWrite(statement) && (!this.hasAsked || this.lacksTriggers(session))) await lockForWriting(session);
    if (!this.hasAsked) {
      await this.catchUp(session);
      this.hasAsked = true;
      call.transactions.onRollback(session.connection, { run: () => void (this.hasAsked = false) });
    }
    if (this.everyone) return next(request);

    const cache = this.instance.catalogues;
    const attempt = async (): Promise<Response> => {
      let catalogue = await cache.get(session);
      if (statement.table && !catalogue.find(statement.table)) catalogue = await cache.fresh(session);
      // Neither a script nor a view tells which tables it writes to.
      const table =
        request.method === 'exec' || !statement.table ? undefined : catalogue.find(statement.table);
      const onlyInserts =
        statement.kind === 'insert' && /^(fail|ignore)$/.test(insertClauses(statement).conflict);
      const replaces = hasKeywords({ tokens: statement.tokens.slice(0, 3) }, 'REPLACE');
      await this.watch(
        session,
        catalogue,
        table ? reachOf(catalogue, table, onlyInserts) : catalogue.tables,
        replaces,
      );
      return next(request);
    };
    return attempt().catch(async (error: unknown) => {
      // Our triggers may name a column that another connection has since removed.
      const before = this.connections.get(session.connection)?.catalogue;
      if (session.dialect.classifyError(error) !== 'stale' || (await cache.fresh(session)) === before)
        throw error;
      return attempt();
    });
  }

  /** Also for `VACUUM`, and the copying with which Sequelize rebuilds a table. */
  private async sendDdl(statement: Statement, { request, session }: Call, next: Send): Promise<Response> {
    const changes = schemaChanges(statement).filter(({ action }) => action !== 'create');
    if (statement.kind === 'ddl' && changes.length === 0 && !this.everyone) return next(request);
    if (this.everyone) await this.inSchema.catchUp(session);
    const catalogue = await this.instance.catalogues.get(session);
    const name = changes[0]?.table ?? statement.table;
    const table = name && catalogue.find(name);
    const isDrop = changes[0]?.action === 'drop';
    // A trigger would block DROP COLUMN, and would log a rebuild's copy as new rows. A drop may cascade, which must be logged.
    if (this.everyone && table && !isDrop) await this.inSchema.set(session, table);
    await this.unwatch();
    const children =
      table && isDrop && !this.everyone
        ? reachOf(catalogue, table, false).filter((other) => other !== table)
        : [];
    if (children.length > 0) await this.watch(session, catalogue, children, false);
    try {
      const response = await next(request);
      for (const change of changes) if (table) await session.script(this.amendments(change, table));
      // A rebuild's copy and VACUUM renumber rowids, which are all that identifies a row in a table with no key.
      const copied = statement.kind === 'insert' && table ? [table] : [];
      const renumbered = verbOf(statement) === 'VACUUM' ? catalogue.tables : copied;
      await session.script(
        renumbered
          .filter(({ key }) => key.length === 0)
          .map((one) => markLost(one, `SELECT id FROM ${EntryLayout.of(one).entries('true')}`)),
      );
      return response;
    } finally {
      await this.unwatch();
      if (this.everyone) await this.inSchema.set(session);
    }
  }

  private amendments(change: SchemaChange, table: Table): string[] {
    const layout = EntryLayout.of(table);
    if (change.action === 'alter' || this.rebuilds.isStep(change)) {
      return change.action === 'rename' && table.key.length === 0
        ? [
            markLost(
              { name: change.to.name },
              `SELECT id FROM ${JOURNAL} WHERE tbl = ${text(change.to.name)}`,
            ),
          ]
        : [];
    }
    if (change.action === 'rename')
      return [`UPDATE ${JOURNAL} SET tbl = ${text(change.to.name)} WHERE tbl = ${text(table.name)}`];
    return [
      markLost(table, layout.originals('true', 'run, layer, ')),
      `DELETE FROM ${layout.entries('true')}`,
    ];
  }
}

/** Call before reading ahead of the app's write. SQLite has a transaction wait for another writer only if it has not read yet. */
async function lockForWriting(session: Session): Promise<void> {
  if (session.inTransaction) await session.run(`DELETE FROM ${JOURNAL} WHERE 0`);
}

const isOpen = (connection: Connection): boolean => (connection as { open?: boolean }).open !== false;

/** Notes, in the layers of these entries, that the table's rows cannot be put back. */
const markLost = ({ name }: Pick<Table, 'name'>, ids: string): string =>
  `INSERT INTO ${JOURNAL} (run, layer, tbl, action) SELECT DISTINCT run, layer, ${text(name)}, 'lost' FROM ${JOURNAL} WHERE id IN (${ids})`;
