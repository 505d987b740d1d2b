import { assignsKey, type Effect, type Key } from '../../databases/shared/capture';
import type { Call } from '../../instance/pipeline';
import { actsOnDelete, reachedFrom, rekeysOnUpdate } from '../../schema/cascades';
import type { Catalogue } from '../../schema/catalogue';
import { identifyingColumns, sameColumns, type Table } from '../../schema/table';
import { describeKey } from '../../session/key-conditions';
import { insertClauses } from '../../sql/clauses';
import { unique } from '../../support/collections';
import { debug } from '../../support/debug';
import { missingRows } from './missing-rows';
import { type CreatedRow, keyOf, type Layer, type Records, shapeOf, type TableRecords } from './records';
import type { Reporter } from './reporter';
import { REKEYED, REPLACED, rowsStay } from './reports';
import type { Subscribers } from './subscribers';
import { TableIdentities } from './table-identities';

/** Above this, checking every record after every cascade would make a loop of deletes quadratic. */
const CHECKED_AFTER_CASCADE = 1000;

const hasMoreThanInserted = (effect: Effect): boolean =>
  Boolean(effect.deleted ?? effect.moved ?? effect.arrived ?? effect.overwritten) ||
  Boolean(effect.unconfirmed || effect.displaced || effect.keysUnknown);

/** Keeps the records true to the database, for the writes of one call. */
export class RecordUpdater {
  /** Of the rows in tables with policies, those that this connection could see before the write. */
  private visible: Set<CreatedRow> | undefined;
  /** Tables whose recorded rows were all there before the write. */
  private checked: Table[] = [];

  constructor(
    private readonly records: Records,
    private readonly call: Pick<Call, 'session' | 'transactions' | 'catalogues'>,
    private readonly subscribers: Subscribers,
    private readonly catalogue: Catalogue | undefined,
    private readonly reporter: Reporter,
  ) {}

  private get identities(): TableIdentities {
    return new TableIdentities(this.call, this.records);
  }

  /** Takes a change to the records back if the write behind it is rolled back. */
  onRollback(table: Table, run: () => void): void {
    if (!table.engineWithoutRollback)
      this.call.transactions.onRollback(this.call.session.connection, { table, run });
  }

  drop(table: Table, rows: readonly (CreatedRow | undefined)[]): void {
    if (rows.some(Boolean)) this.onRollback(table, this.records.remove(rows));
  }

  stopTracking(table: Table, rows: readonly CreatedRow[], reason: string): void {
    this.drop(table, rows);
    this.records.incomplete.add(table.label);
    this.reporter.report(rowsStay(table.label, reason), table);
  }

  /** As {@link apply}, where there is nothing to ask of the database and nothing to report. */
  applyIfOnlyInserted(effect: Effect): boolean {
    const { table, inserted } = effect;
    const isSameTable = (this.records.ofTable(table)?.seenAs ?? table) === table;
    if (!inserted || !isSameTable || hasMoreThanInserted(effect)) return false;
    this.insert(table, inserted);
    return true;
  }

  /** Returns the rows that it recorded, and whether the write updated or deleted rows that are not recorded. */
  async apply(effect: Effect): Promise<{ created: CreatedRow[]; changedOthers: boolean }> {
    const { table, statement, inserted = [], deleted = [], moved = [], overwritten } = effect;
    const known = this.records.ofTable(table);
    if (known && known.seenAs !== table) await this.dropIfReplaced(known, table, inserted);
    const ownAmong = (keys: Key[]): number => this.records.find(table, keys).filter(Boolean).length;
    const arrived = effect.arrived?.filter((key) => ownAmong([key]) === 0) ?? [];
    const gone = [...deleted, ...moved.map(([from]) => from)];
    const ownBefore = overwritten ? this.records.keysOf(table).count : 0;
    const changedOthers = ownAmong(gone) < gone.length;
    const removes =
      effect.displaced || deleted.length > 0 || (effect.keysUnknown && statement.kind === 'delete');
    if (effect.keysUnknown) this.applyUnknownKeys(effect);
    if (deleted.length > 0) {
      this.drop(table, this.records.find(table, deleted));
      this.followCascades(
        table,
        deleted.map((key) => [key, undefined]),
      );
    }
    const movedRows = this.move(table, moved);
    const created = this.insert(table, inserted);

    if (effect.unconfirmed) await this.confirm(table, [...created, ...movedRows]);
    if (arrived.length > 0)
      await this.confirm(
        table,
        this.records.ofTable(table)?.rows ?? [],
        !effect.keysUnknown && this.checked.includes(table) ? arrived : [],
      );
    if (effect.displaced || (effect.keysUnknown && removes)) await this.forgetMissing([table]);
    if (removes) await this.afterDelete(table);
    if (
      (statement.kind === 'update' && assignsKey(statement, table)) ||
      moved.length > 0 ||
      arrived.length > 0
    )
      await this.confirmAll(reachedFrom(table, rekeysOnUpdate));
    if (!overwritten?.count) return { created, changedOthers };
    const stillOwn = statement.kind === 'delete' ? this.records.keysOf(table).count : 0;
    const own = overwritten.among ? ownAmong(overwritten.among) : ownBefore - stillOwn;
    return { created, changedOthers: changedOthers || overwritten.count > own };
  }

  private applyUnknownKeys({ table, statement }: Effect): void {
    const rows = this.records.ofTable(table)?.rows ?? [];
    if (statement.kind === 'update') {
      // An existing row may now have the key of a created one.
      if (rows.length > 0 && assignsKey(statement, table))
        this.stopTracking(table, rows, 'an update changed keys in a way that cannot be followed');
    } else if (statement.kind !== 'delete') {
      const what =
        statement.kind === 'insert' && insertClauses(statement).conflict === 'update'
          ? 'an upsert'
          : `a raw ${statement.tokens[0]?.keyword}`;
      this.stopTracking(table, [], `the keys that ${what} wrote cannot be known`);
    }
  }

  private insert(table: Table, all: Key[]): CreatedRow[] {
    const subscribers = all.length > 0 ? this.subscribers.of(this.catalogue, table) : [];
    const layers: Layer[] = [];
    for (const subscriber of subscribers) layers.push(...subscriber.layers());
    if (layers.length === 0) return [];
    const keyed = table.key.length > 0;
    // SQLite lets a primary key be null.
    const keys = keyed ? all.filter((key) => !key.includes(null)) : all;
    if (keys.length < all.length) this.stopTracking(table, [], 'a row was inserted with a null key');
    const rows = this.records.add(
      table,
      keys,
      layers,
      this.call.transactions.open.get(this.call.session.connection),
    );
    if (rows[0] && rows[0].tableRecords.seenAs !== table) this.identities.accept(rows[0].tableRecords, table);
    // The key was free, so an earlier record of it is of a row that someone else has deleted.
    for (const { tableRecords, key } of keyed ? rows : []) {
      const copies = tableRecords.byKey.get(key) ?? [];
      if (copies.length > 1) this.drop(table, copies.slice(0, -1));
    }
    this.onRollback(table, () => this.records.remove(rows));
    if (debug.enabled) {
      for (const key of keys)
        debug(
          'recorded %s %s',
          table.label,
          describeKey(this.call.session.dialect, identifyingColumns(table), key),
        );
    }
    return rows;
  }

  private move(table: Table, all: [Key, Key][]): CreatedRow[] {
    const changed = all.filter(([from, to]) => JSON.stringify(from) !== JSON.stringify(to));
    if (changed.length === 0) return [];
    const rows = this.records.find(
      table,
      changed.map(([from]) => from),
    );
    const moves = rows.flatMap((row, index): [CreatedRow, string][] =>
      row ? [[row, JSON.stringify(changed[index]?.[1])]] : [],
    );
    // Someone else deleted a created row, and an existing one now takes its key.
    const overtaken =
      table.key.length > 0
        ? this.records.find(
            table,
            changed.map(([, to]) => to),
          )
        : [];
    const moving = new Set(rows);
    this.drop(
      table,
      overtaken.filter((row) => !moving.has(row)),
    );
    if (moves.length > 0) this.onRollback(table, this.records.move(moves));
    this.followCascades(table, changed);
    return moves.map(([row]) => row);
  }

  /** Does to the keys of child rows what `ON UPDATE CASCADE` and `SET NULL` did. No new key means a delete. */
  private followCascades(table: Table, changes: [Key, Key | undefined][]): void {
    for (const { child, columns, references, onDelete, onUpdate } of table.referencedBy) {
      const action = changes[0]?.[1] ? onUpdate : onDelete;
      const positions = columns.map((column) => identifyingColumns(child).indexOf(column));
      const rewrites = action === 'set null' || (action === 'cascade' && changes[0]?.[1] !== undefined);
      if (!rewrites || positions.includes(-1) || !sameColumns(references, table.key)) continue;
      const targets = new Map(
        changes.map(([from, to]) => [JSON.stringify(from), action === 'cascade' ? to : undefined]),
      );
      const moves = (this.records.ofTable(child)?.rows ?? []).map(keyOf).flatMap((key): [Key, Key][] => {
        const parent = JSON.stringify(positions.map((position) => key[position]));
        if (!targets.has(parent)) return [];
        return [
          [
            key,
            key.map((value, at) =>
              positions.includes(at) ? (targets.get(parent)?.[positions.indexOf(at)] ?? null) : value,
            ),
          ],
        ];
      });
      this.move(child, moves);
    }
  }

  private async afterDelete(table: Table): Promise<void> {
    const cascaded = reachedFrom(table, ({ onDelete }) => onDelete === 'cascade');
    // A counter does not give a key out again, so a stale record of one does no harm.
    const worthChecking = (child: Table): boolean =>
      !child.key[0]?.counter || (this.records.ofTable(child)?.byKey.size ?? 0) <= CHECKED_AFTER_CASCADE;
    await this.forgetMissing([...cascaded].filter(worthChecking));
    await this.confirmAll(
      [...reachedFrom(table, actsOnDelete)].filter((child) => !cascaded.has(child) && child.key.length === 0),
    );
  }

  /** Drops the records of rows that were deleted out of our sight. */
  async forgetMissing(tables: Iterable<Table>): Promise<void> {
    for (const table of tables) {
      // A row that a policy hides is not a row that is gone.
      const rows = this.records
        .ofTable(table)
        ?.rows.filter((row) => !table.hasPolicies || this.visible?.has(row));
      this.drop(table, await this.missing(table, rows ?? []));
    }
  }

  /** Call before an upsert that may give a row another key. A row that is missing afterwards is then the one that moved. */
  async checkRows(table: Table): Promise<void> {
    const { inTransaction, dialect } = this.call.session;
    // A read that locks would change what the app's transaction does.
    if (inTransaction && dialect.reading.latestRows) return;
    await this.forgetMissing([table]);
    if (!table.hasPolicies) this.checked.push(table);
  }

  /** Call before a write that may delete from these tables. */
  async noteVisibleRows(tables: Table[]): Promise<void> {
    for (const table of unique(tables).filter(({ hasPolicies }) => hasPolicies)) {
      const rows = this.records.ofTable(table)?.rows ?? [];
      const hidden = new Set(await this.missing(table, rows));
      for (const row of rows) if (!hidden.has(row)) (this.visible ??= new Set()).add(row);
    }
  }

  /** Rows with the recorded keys may be someone else's now, but for those that have just been inserted. */
  private async dropIfReplaced(known: TableRecords, table: Table, inserted: Key[] = []): Promise<void> {
    if (known.mayBeReplacedBy(table, this.call.session.dialect)) {
      this.drop(table, this.records.find(table, inserted));
      await this.forgetMissing([table]);
      if (known.byKey.size > 0) this.stopTracking(table, known.rows, REPLACED);
    }
    this.identities.accept(known, table);
  }

  /** Call after DDL of the instance's own, once the records have followed it. */
  async acceptTables(): Promise<void> {
    if (this.records.nonEmpty.length === 0) return;
    const catalogue = await this.call.catalogues.get(this.call.session);
    for (const known of this.records.nonEmpty) {
      const table = known.locate(catalogue);
      // A key that is dropped and added again numbers the rows anew.
      if (table && known.table.key.length > 0 && shapeOf(table) !== shapeOf(known.table))
        this.stopTracking(known.table, known.rows, REKEYED);
    }
    await this.identities.acceptAll();
  }

  /** Call before DDL of the instance's own, after which another connection's could not be told from it. */
  async dropReplacedTables(): Promise<void> {
    for (const [known, table] of await this.identities.changed()) await this.dropIfReplaced(known, table);
  }

  /** As {@link forgetMissing}, after DDL or `TRUNCATE`. */
  async forgetMissingOn(tables: TableRecords[]): Promise<void> {
    if (tables.length === 0) return;
    const catalogue = await this.call.catalogues.get(this.call.session);
    await this.forgetMissing(tables.flatMap((tableRecords) => tableRecords.locate(catalogue) ?? []));
  }

  async confirmAll(tables: Iterable<Table>): Promise<void> {
    for (const table of tables) await this.confirm(table, this.records.ofTable(table)?.rows ?? []);
  }

  /** Reports rows that should be there and are not: they live on under another key, unless just one has `arrived`. */
  private async confirm(table: Table, rows: CreatedRow[], arrived: Key[] = []): Promise<void> {
    const missing = await this.missing(table, rows);
    const [[lost], [found]] = [missing, arrived];
    if (lost && found && missing.length === 1 && arrived.length === 1)
      this.move(table, [[keyOf(lost), found]]);
    else if (lost)
      this.stopTracking(table, missing, 'the key of a created row changed in a way that cannot be followed');
  }

  private missing(table: Table, rows: CreatedRow[]): Promise<CreatedRow[]> {
    return missingRows(this.call, this.records, table, rows);
  }
}
