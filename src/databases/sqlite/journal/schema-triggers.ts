import type { InstanceState } from '../../../instance/state';
import type { Table } from '../../../schema/table';
import { hasRows } from '../../../session/has-rows';
import type { Session } from '../../../session/session';
import { type IsIgnored, warnOfUnwatchedRows } from '../../shared/journal';
import { namesOfWatched, setTriggers } from './triggers';

/** All that our triggers depend on. Unlike the schema's version, it stays the same when an undo remakes the app's triggers. */
const DEFINITIONS = `SELECT count(*) || group_concat(CASE WHEN type <> 'trigger' THEN sql END) FROM main.sqlite_master`;

/** The triggers that journal everyone. They stand in the schema, on every table. */
export class SchemaTriggers {
  /** The schema as it was when they were last set. Undefined while there are none. */
  private schema: { version: string; definitions: string | undefined } | undefined;
  private isIgnored: IsIgnored = () => false;

  constructor(
    private readonly instance: InstanceState,
    private readonly run: number,
  ) {}

  /** A mended journal goes on ignoring the same tables. */
  async install(session: Session, isIgnored = this.isIgnored): Promise<void> {
    this.isIgnored = isIgnored;
    await (this.schema ? this.catchUp(session) : this.set(session));
  }

  async remove(session: Session): Promise<void> {
    await setTriggers(session, this.run, 'main', new Map());
    this.instance.catalogues.doubt();
    this.schema = undefined;
  }

  async set(session: Session, except?: Table): Promise<void> {
    const { catalogues } = this.instance;
    const tables = (await catalogues.fresh(session)).tables.filter(({ name }) => name !== except?.name);
    await setTriggers(session, this.run, 'main', new Map(tables.map((table) => [table, true])));
    catalogues.doubt();
    await this.remember(session);
  }

  private async remember(session: Session): Promise<void> {
    const { schema } = this;
    const version = await session.dialect.catalogue.schemaVersion(session);
    this.schema = { version, definitions: await session.value(DEFINITIONS) };
    this.instance.transactions.onRollback(session.connection, { run: () => void (this.schema = schema) });
  }

  /** Follows what other connections have done to the schema, and warns of the rows that came before the triggers. */
  async catchUp(session: Session, knownVersion?: string): Promise<void> {
    const version = knownVersion ?? (await session.dialect.catalogue.schemaVersion(session));
    const { schema } = this;
    if (version === schema?.version) return;
    if (schema && (await session.value(DEFINITIONS)) === schema.definitions) {
      schema.version = version;
      return;
    }
    const watched = await namesOfWatched(session, this.run);
    const catalogue = await this.instance.catalogues.fresh(session);
    await this.set(session);
    const filled: Table[] = [];
    for (const table of catalogue.tables)
      if (!watched.has(table.name) && !this.isIgnored(catalogue, table) && (await hasRows(session, table)))
        filled.push(table);
    warnOfUnwatchedRows(filled);
  }
}
