import type { CounterReader, IsIgnored } from '../../databases/shared/journal';
import type { CatalogueCache } from '../../instance/catalogue-cache';
import type { Table } from '../../schema/table';
import type { Session } from '../../session/session';
import { restoring } from '../../session/transact';
import { unique } from '../../support/collections';

/** For `restartIds`. An insert that left no row in the journal may still have moved a counter. */
export class MovedCounters {
  private positions = new Map<string, string | null>();

  constructor(
    private readonly reader: CounterReader,
    private readonly catalogues: CatalogueCache,
    private readonly isIgnored: IsIgnored,
  ) {}

  async note(session: Session): Promise<void> {
    this.positions = new Map((await this.reader.read(session)).map(({ name, value }) => [name, value]));
  }

  /** Restarts the counters of these tables, and all others that have moved. */
  async restart(session: Session, undone: Table[]): Promise<void> {
    const { reader, catalogues } = this;
    const known = new Set(undone.flatMap((table) => reader.namesOf(table)));
    const moved = (await reader.read(session))
      .filter(({ name, value }) => value !== (this.positions.get(name) ?? null) && !known.has(name))
      .map(({ name }) => name);
    const tables = [...undone];
    if (moved.length > 0) {
      const catalogue = await catalogues.fresh(session);
      for (const name of moved) {
        const users = catalogue.tables.filter((table) => reader.namesOf(table).includes(name));
        if (!users.some((table) => this.isIgnored(catalogue, table))) tables.push(...users);
      }
    } else if (known.size === 0) return;
    // Also after a refusal, which would otherwise come again with every clean, and keep the tracker from stopping.
    await restoring(
      () => this.note(session),
      () => session.dialect.counters.restart(session, unique(tables)),
    );
  }
}
