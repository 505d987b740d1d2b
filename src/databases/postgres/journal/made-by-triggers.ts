import { warn } from '../../../errors';
import type { CatalogueCache } from '../../../instance/catalogue-cache';
import { OWN_PREFIX } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { unique } from '../../../support/collections';
import { listTables } from '../../../support/list-names';
import type { IsIgnored } from '../../shared/journal';
import { FIRST_USER_OID } from '../schema-version';
import { text } from '../values';
import { findUnwatchedTables, type UnwatchedTable } from './watch-tables';

const A_TRIGGER_MAY_MAKE_TABLES = `
  SELECT EXISTS (SELECT FROM pg_proc WHERE oid >= ${FIRST_USER_OID} AND CASE WHEN proname NOT LIKE '${OWN_PREFIX}%'
      THEN prosrc ~* ${text('CREATE\\s+(UNLOGGED\\s+)?TABLE')} END)
    AND EXISTS (SELECT FROM pg_trigger WHERE NOT tgisinternal AND tgname NOT LIKE '${OWN_PREFIX}%')`;

/** A trigger may make a table on demand, and fill it before it has triggers of ours. No statement shows that. */
export class TablesMadeByTriggers {
  /** Looking for them would slow each clean, so it is done only in a database where they can arise. */
  private canArise: boolean | undefined;
  private appeared: UnwatchedTable[] = [];

  constructor(private readonly catalogues: CatalogueCache) {}

  /** These have appeared between two writes of a test. */
  note(tables: UnwatchedTable[]): void {
    this.appeared.push(...tables);
  }

  schemaChanged(): void {
    this.canArise = undefined;
  }

  /** Call after the undo of a test that has written. */
  async report(session: Session, isIgnored: IsIgnored): Promise<void> {
    const appeared = this.appeared.splice(0);
    if (!(this.canArise ??= await session.value<boolean>(A_TRIGGER_MAY_MAKE_TABLES))) return;
    const oids = [...appeared, ...(await findUnwatchedTables(session))]
      .filter(({ allowed, hasTriggers }) => allowed && !hasTriggers)
      .map(({ oid }) => oid);
    if (oids.length === 0) return;
    const filled = await session.rows<{ oid: string }>(
      `SELECT oid::text FROM unnest('{${oids.join(',')}}'::oid[]) AS oid WHERE pg_relation_size(oid) > 0`,
    );
    const catalogue = await this.catalogues.fresh(session);
    const tables = unique(filled.flatMap(({ oid }) => catalogue.withIdentity(oid) ?? [])).filter(
      (table) => !isIgnored(catalogue, table),
    );
    if (tables.length > 0)
      warn(
        'CANNOT_UNDO',
        `A trigger or another connection has made a table during the test, so its first rows stay in ${listTables(tables)}. ` +
          'Make the table before the tests, or list it in options.ignore.',
      );
  }
}
