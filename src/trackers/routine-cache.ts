import type { RoutineReader } from '../contracts/catalogue-reader';
import type { Dialect } from '../contracts/dialect';
import { HiddenWriteFinder } from '../schema/hidden-writes';
import { type Table, withPartitions } from '../schema/table';
import type { Session } from '../session/session';
import type { CodeScan } from '../sql/scan-code';
import type { TableName } from '../sql/statements';
import { addIfNew } from '../support/collections';

/** How recently the database must have been asked whether its routines have changed. */
export type Freshness = 'ever' | 'in this test' | 'now';

const hasTriggers = (table: Table): boolean =>
  withPartitions(table).some(({ triggers }) => triggers.length > 0);

/** The database's functions and views. Apart from the catalogue, since reads need them and `sync` does not change them. */
export class RoutineCache {
  finder: HiddenWriteFinder;
  private version: string | undefined;
  private isCheckedInTest = false;
  private readonly schemas = new Set<string>();
  private readonly seen = new Set<string>();
  private readonly seenTables = new WeakSet<Table>();

  constructor(private readonly dialect: Dialect) {
    this.finder = new HiddenWriteFinder([], dialect.syntax);
  }

  /** What {@link finder} needs to answer for this code, which counts as seen from now on. Undefined if it names nothing. */
  freshnessFor(scan: CodeScan): Freshness | undefined {
    const isNew =
      (kind: string) =>
      ({ schema, name }: TableName): boolean => {
        if (schema !== undefined && schema !== 'pg_temp') this.include(schema);
        return addIfNew(this.seen, `${kind} ${schema}.${name}`);
      };
    const [newCalls, newRelations] = [
      scan.calls.filter(isNew('call')),
      scan.relations.filter(isNew('relation')),
    ];
    if (newCalls.length > 0) return 'now';
    if (newRelations.length > 0 || this.finder.usedBy(scan).length > 0) return 'in this test';
    return scan.calls.length + scan.relations.length > 0 ? 'ever' : undefined;
  }

  /** As {@link freshnessFor}, for a write to this table. */
  freshnessForTable(table: Table): Freshness {
    if (this.seenTables.has(table)) return hasTriggers(table) ? 'in this test' : 'ever';
    this.seenTables.add(table);
    if (table.external) this.include(table.schema);
    return hasTriggers(table) || table.expressions?.some(Boolean) ? 'now' : 'in this test';
  }

  /** Brings {@link finder} up to date. A promise only where the database is asked. */
  refresh(session: Session, freshness: Freshness | undefined): Promise<void> | undefined {
    const { routines } = this.dialect.catalogue;
    return routines && freshness && !this.isFresh(freshness) ? this.read(session, routines) : undefined;
  }

  isFresh(freshness: Freshness): boolean {
    if (!this.dialect.catalogue.routines) return true;
    return (
      this.version !== undefined &&
      (freshness === 'ever' || (freshness === 'in this test' && this.isCheckedInTest))
    );
  }

  private async read(session: Session, routines: RoutineReader): Promise<void> {
    const version = await routines.version(session);
    if (version !== this.version)
      this.finder = new HiddenWriteFinder(
        await routines.read(session, [...this.schemas]),
        this.dialect.syntax,
      );
    [this.version, this.isCheckedInTest] = [version, true];
  }

  include(schema: string): void {
    if (addIfNew(this.schemas, schema)) this.invalidate();
  }

  invalidate(): void {
    this.version = undefined;
  }

  /** Another connection may change routines between tests. */
  nextTest(): void {
    this.isCheckedInTest = false;
  }
}
