import { warn } from '../../../errors';
import type { CatalogueCache } from '../../../instance/catalogue-cache';
import { OWN_PREFIX, type Table } from '../../../schema/table';
import { mayHaveRows } from '../../../session/has-rows';
import type { Session } from '../../../session/session';
import { MAKING_A_TABLE } from '../../../sql/create-table';
import { unique } from '../../../support/collections';
import { listTables } from '../../../support/list-names';
import type { IsIgnored } from '../../shared/journal';
import { FIRST_USER_OID } from '../schema-version';
import { text } from '../values';
import { hasOwnTriggers, type UnwatchedTable } from './watch-tables';

const A_FUNCTION_MAKES_TABLES = `
  SELECT EXISTS (SELECT FROM pg_proc WHERE oid >= ${FIRST_USER_OID}
    AND CASE WHEN proname NOT LIKE '${OWN_PREFIX}%' THEN prosrc ~* ${text(MAKING_A_TABLE)} END)`;

const arrayOf = (tables: { oid: string }[]): string => `'{${tables.map(({ oid }) => oid).join(',')}}'::oid[]`;

/** A write's triggers and functions, or another process, may make a table and fill it before it has triggers of ours. */
export class TablesMadeUnseen {
  /** Unless everyone is journalled, a table that no function can have made is not the test's. */
  private canArise: boolean | undefined;
  /** The newest relation at the test's first write. If everyone is journalled, at the last undo. */
  private newestAtStart: string | undefined;
  private watchedLate: { oid: string }[] = [];

  constructor(private readonly catalogues: CatalogueCache) {}

  /** Call before anything is written, with the newest relation. */
  begin(newest: string): void {
    this.newestAtStart ??= newest;
  }

  /** Call with the tables that have only now been watched. */
  async note(session: Session, tables: UnwatchedTable[]): Promise<void> {
    const made = tables.filter(({ hasTriggers }) => !hasTriggers);
    if (this.newestAtStart === undefined || made.length === 0) return;
    // Reading them might take a right that the app lacks, and fail its transaction.
    const filled = await session.rows<{ oid: string }>(
      `SELECT oid::text FROM unnest(${arrayOf(made)}) AS oid WHERE pg_relation_size(oid) > 0`,
    );
    this.watchedLate.push(...filled);
  }

  schemaChanged(): void {
    this.canArise = undefined;
  }

  /** Call after each undo. */
  async report(session: Session, newest: string, everyone: boolean, isIgnored: IsIgnored): Promise<void> {
    const { newestAtStart, watchedLate } = this;
    [this.newestAtStart, this.watchedLate] = [undefined, []];
    if (newestAtStart === undefined || newestAtStart === newest) return;
    if (!everyone && !(this.canArise ??= await session.value<boolean>(A_FUNCTION_MAKES_TABLES))) return;
    const made = await session.rows<{ oid: string }>(`
      SELECT oid::text FROM pg_class c WHERE oid > ${newestAtStart} AND relkind = 'r' AND relpersistence <> 't'
        AND (oid = ANY (${arrayOf(watchedLate)}) OR NOT ${hasOwnTriggers('c.oid')})`);
    if (made.length === 0) return;
    const catalogue = await this.catalogues.fresh(session);
    const filled: Table[] = [];
    for (const table of unique(made.flatMap(({ oid }) => catalogue.withIdentity(oid) ?? [])))
      if (!table.external && !isIgnored(catalogue, table) && (await mayHaveRows(session, table)))
        filled.push(table);
    if (filled.length > 0)
      warn(
        'CANNOT_UNDO',
        `A function, a trigger or another connection has made a table during the test, so its first rows stay in ${listTables(filled)}. ` +
          'Make the table before the tests, or list it in options.ignore.',
      );
  }
}
