import { randomBytes } from 'node:crypto';
import { warn } from '../../../errors';
import type { CatalogueCache } from '../../../instance/catalogue-cache';
import { actsOnChild } from '../../../schema/cascades';
import type { Catalogue } from '../../../schema/catalogue';
import type { Table } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { scanCode } from '../../../sql/scan-code';
import type { TableName } from '../../../sql/statements';
import { listTables } from '../../../support/list-names';
import type { IsIgnored } from '../../shared/journal';
import { classifyError } from '../errors';
import { mysqlRoutines } from '../routines';
import type { JournalObjects } from './definitions';
import { explainRefusal, ownAmong, readTriggers, tokenAmong, triggerChanges } from './installed-triggers';
import { triggersOf } from './triggers';
import { WatchedTable } from './watched-table';

const SYSTEM_SCHEMAS = /^(mysql|sys|information_schema|performance_schema)$/i;

/** What a survey found that the last one had not. */
export interface SchemaNews {
  /** Tables that had no triggers until now. */
  added: Table[];
  /** Tables whose cascades the triggers did not follow as they are now. */
  withNewCascades: WatchedTable[];
}

/** The tables of the journal's database, and of the others that the test writes to, with their triggers. */
export class WatchList {
  catalogue: Catalogue | undefined;
  byToken = new Map<string, WatchedTable>();
  /** Besides the journal's own. */
  readonly otherSchemas = new Set<string>();
  isConfined = false;
  /** Tables of other databases, where this user may not make triggers. */
  private unwatched: Table[] = [];
  private cascades = new Map<string, string>();
  private readonly reported = new Set<string>();

  constructor(
    readonly objects: JournalObjects,
    private readonly catalogues: CatalogueCache,
  ) {}

  get schemas(): string[] {
    return [this.objects.schema, ...this.otherSchemas];
  }

  /** Returns whether it is new. */
  include(schema: string | undefined): boolean {
    if (schema === undefined || this.schemas.includes(schema) || SYSTEM_SCHEMAS.test(schema)) return false;
    if (this.isConfined) return false;
    this.otherSchemas.add(schema);
    this.catalogue = undefined;
    return true;
  }

  of(table: Table | undefined): WatchedTable | undefined {
    return [...this.byToken.values()].find((watched) => watched.table === table);
  }

  async isCurrent(session: Session): Promise<boolean> {
    return this.catalogue !== undefined && this.catalogue === (await this.catalogues.fresh(session));
  }

  /** With the databases that refer to this one, and those that its triggers and routines write to. */
  private async readCatalogue(session: Session): Promise<Catalogue> {
    for (const schema of this.schemas) this.catalogues.include({ schema, name: '' });
    const isFirst = this.byToken.size === 0;
    const catalogue = await (isFirst ? this.catalogues.complete(session) : this.catalogues.fresh(session));
    const code = [
      ...catalogue.tables.flatMap(({ schema, triggers }) => (this.schemas.includes(schema) ? triggers : [])),
      ...(await mysqlRoutines.read(session, [])),
    ];
    const written = code.flatMap(({ body = '' }) => scanCode(body, 'mysql').writes);
    const added = written.filter(({ table }) => this.include(table.schema));
    return added.length > 0 ? this.readCatalogue(session) : catalogue;
  }

  /**
   * Finds the tables' tokens. With `isIgnored`, it also makes the triggers that are missing or out of date. `dropped` has
   * the tokens of tables whose triggers this run has just taken off. The caller holds the install lock.
   */
  async survey(
    session: Session,
    isIgnored?: IsIgnored,
    dropped?: ReadonlyMap<string, string>,
  ): Promise<SchemaNews> {
    const { objects } = this;
    const catalogue = await this.readCatalogue(session);
    // A cascade may reach a database that nobody writes to. Its tables need triggers only to carry their tokens.
    const tables = new Set(catalogue.tables.filter(({ schema }) => this.schemas.includes(schema)));
    for (const table of tables)
      for (const { child } of table.referencedBy.filter(actsOnChild)) tables.add(child);
    for (const { schema } of tables) this.include(schema);

    const installed = await readTriggers(session, this.schemas);
    const watched = new Map<Table, WatchedTable>();
    for (const table of tables) {
      const token = tokenAmong(objects, installed.get(table.sql)) ?? dropped?.get(table.sql);
      watched.set(table, new WatchedTable(objects, table, token ?? randomBytes(4).toString('hex')));
    }

    const news: SchemaNews = { added: [], withNewCascades: [] };
    const unwatched: Table[] = [];
    const cascades = new Map<string, string>();
    for (const [table, one] of isIgnored ? watched : []) {
      const wanted = triggersOf(one, watched);
      try {
        await session.script(triggerChanges(objects, table, wanted, installed.get(table.sql)));
      } catch (error) {
        const isSpared = isIgnored?.(catalogue, table);
        if (classifyError(error) !== 'privilege' || (!isSpared && table.schema === objects.schema))
          throw explainRefusal(error, table);
        if (!isSpared) unwatched.push(table);
        continue;
      }
      if (ownAmong(objects, installed.get(table.sql)).length === 0) news.added.push(table);
      cascades.set(one.token, cascadesFrom(table));
      if ((this.cascades.get(one.token) ?? cascades.get(one.token)) !== cascades.get(one.token))
        news.withNewCascades.push(one);
    }
    this.catalogue = catalogue;
    this.cascades = cascades;
    this.unwatched = unwatched;
    this.byToken = new Map([...watched.values()].map((one) => [one.token, one]));
    if (isIgnored) this.reportEngines([...tables].filter((table) => !isIgnored(catalogue, table)));
    return news;
  }

  reportUnwatched(written: TableName[]): void {
    for (const { schema } of this.isConfined ? written : []) {
      if (schema === undefined || this.schemas.includes(schema) || this.reported.has(schema)) continue;
      this.reported.add(schema);
      warn(
        'CANNOT_UNDO',
        `The database "${schema}" is not a worker's copy, so what the test writes there stays.`,
      );
    }
    const found = this.unwatched.filter(
      ({ schema, name, sql }) =>
        !this.reported.has(sql) &&
        written.some((one) => one.schema === schema && (one.name === name || one.name === '')),
    );
    for (const { sql } of found) this.reported.add(sql);
    if (found.length > 0)
      warn(
        'CANNOT_UNDO',
        `trackChanges lacks the TRIGGER privilege on ${listTables(found)}, so what the test writes there stays.`,
      );
  }

  private reportEngines(tables: Table[]): void {
    const found = tables.filter(
      ({ engineWithoutRollback, sql }) => engineWithoutRollback && !this.reported.has(sql),
    );
    for (const { sql } of found) this.reported.add(sql);
    if (found.length === 0) return;
    warn(
      'CANNOT_UNDO',
      `${found[0]?.engineWithoutRollback} has no transactions, so what a failed statement or a transaction that rolls back ` +
        `writes to ${listTables(found)} is not journalled, and stays. Use InnoDB, or list them in options.ignore.`,
    );
  }
}

const cascadesFrom = ({ referencedBy }: Table): string =>
  referencedBy
    .filter(actsOnChild)
    .map(({ child, columns, onDelete, onUpdate }) =>
      [child.sql, ...columns.map(({ name }) => name), onDelete, onUpdate].join(),
    )
    .join(';');
