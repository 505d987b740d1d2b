import type { InstanceState } from '../../../instance/state';
import type { Table } from '../../../schema/table';
import { hasRows } from '../../../session/has-rows';
import type { Session } from '../../../session/session';
import { type IsIgnored, warnOfUnwatchedRows } from '../../shared/journal';
import { namesOfWatched, setTriggers } from './triggers';

/** The triggers that journal everyone. They stand in the schema, on every table. */
export class SchemaTriggers {
  /** The schema's version when they were last set. Undefined while there are none. */
  private version: string | undefined;
  private isIgnored: IsIgnored = () => false;

  constructor(
    private readonly instance: InstanceState,
    private readonly run: number,
  ) {}

  async install(session: Session, isIgnored: IsIgnored): Promise<void> {
    this.isIgnored = isIgnored;
    await (this.version === undefined ? this.set(session) : this.catchUp(session));
  }

  async remove(session: Session): Promise<void> {
    await setTriggers(session, this.run, 'main', new Map());
    this.instance.catalogues.doubt();
    this.version = undefined;
  }

  async set(session: Session, except?: Table): Promise<void> {
    const { catalogues, transactions } = this.instance;
    const tables = (await catalogues.fresh(session)).tables.filter(({ name }) => name !== except?.name);
    await setTriggers(session, this.run, 'main', new Map(tables.map((table) => [table, true])));
    catalogues.doubt();
    const { version } = this;
    this.version = await session.dialect.catalogue.schemaVersion(session);
    transactions.onRollback(session.connection, { run: () => void (this.version = version) });
  }

  /** Follows what other connections have done to the schema, and warns of the rows that came before the triggers. */
  async catchUp(session: Session, knownVersion?: string): Promise<void> {
    if ((knownVersion ?? (await session.dialect.catalogue.schemaVersion(session))) === this.version) return;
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
