import { identifyingColumns, sameColumns, type ForeignKey, type Table } from '../../database/catalogue';
import { catalogueOf } from '../../database/catalogue-cache';
import { describeKey, keyIn, valuesIn } from '../../database/conditions';
import type { Session } from '../../database/session';
import type { TransactionLog } from '../../database/transaction-log';
import { selectExact } from '../../database/values';
import { insertClauses } from '../../sql/clauses';
import { debug } from '../../support/debug';
import type { Effect, Key } from '../capture/capture';
import { keyOf, type CreatedRow, type Layer, type Records, type Reversal, type Shelf } from './records';

/** Who wants to hear about a table's rows. */
export interface Audience {
  /** Empty if every tracker ignores the table. */
  layersFor(table: Table): Layer[];
  /** Rows are, or may be, in the table that will not be removed. */
  report(table: Table, reason: string): Reversal;
}

/** Above this, checking every record after every cascade would make a loop of deletes quadratic. */
const CHECKED_AFTER_CASCADE = 1000;

/** The tables whose rows a delete or an update in `table` can reach through foreign keys. */
export function reachedFrom(table: Table, follows: (foreignKey: ForeignKey) => boolean): Set<Table> {
  const reached = new Set<Table>();
  const visit = (parent: Table): void => {
    for (const foreignKey of parent.referencedBy) {
      if (!follows(foreignKey) || reached.has(foreignKey.child)) continue;
      reached.add(foreignKey.child);
      visit(foreignKey.child);
    }
  };
  visit(table);
  return reached;
}

export const actsOnDelete = ({ onDelete }: ForeignKey): boolean => onDelete !== 'restrict';

/** An update of the parent would rewrite what identifies the child, as in a join table. */
export const rekeysOnUpdate = ({ onUpdate, columns, child }: ForeignKey): boolean =>
  onUpdate !== 'restrict' && columns.some((column) => identifyingColumns(child).includes(column));

/** Keeps the records true to the database, for the writes of one call. */
export class Bookkeeper {
  constructor(
    private readonly records: Records,
    private readonly transactions: TransactionLog,
    private readonly session: Session,
    private readonly audience: Audience,
  ) {}

  /** Takes a change to the records back if the write behind it is rolled back. */
  note(table: Table, run: Reversal): void {
    this.transactions.unlessCommitted(this.session.connection, { table, run });
  }

  drop(table: Table, rows: readonly (CreatedRow | undefined)[]): void {
    if (rows.some(Boolean)) this.note(table, this.records.remove(rows));
  }

  giveUp(table: Table, rows: readonly CreatedRow[], reason: string): void {
    this.drop(table, rows);
    this.note(table, this.audience.report(table, reason));
  }

  /** Returns the rows that it recorded. */
  async apply(effect: Effect): Promise<CreatedRow[]> {
    const { table, statement, inserted = [], deleted = [], moved = [], arrived = [] } = effect;
    const removes = effect.displaced || deleted.length > 0 || (effect.blind && statement.kind === 'delete');
    if (effect.blind) this.applyBlind(effect);
    if (deleted.length > 0) {
      this.drop(table, this.records.find(table, deleted));
      this.spread(
        table,
        deleted.map((key) => [key, undefined]),
      );
    }
    const movedRows = this.move(table, moved);
    const created = this.insert(table, inserted);

    if (effect.unconfirmed) await this.confirm(table, [...created, ...movedRows]);
    if (arrived.length > 0)
      await this.confirm(table, this.records.shelfOf(table)?.rows ?? [], effect.blind ? [] : arrived);
    if (effect.displaced || (effect.blind && removes)) await this.forgetMissing([table]);
    if (removes) await this.afterDelete(table);
    if (statement.kind === 'update' || moved.length > 0 || arrived.length > 0)
      await this.confirmAll(reachedFrom(table, rekeysOnUpdate));
    return created;
  }

  private applyBlind({ table, statement }: Effect): void {
    const rows = this.records.shelfOf(table)?.rows ?? [];
    if (statement.kind === 'update') {
      // A standing row may now have the key of a created one.
      if (rows.length > 0)
        this.giveUp(table, rows, 'an update changed keys in a way that cannot be followed');
    } else if (statement.kind !== 'delete') {
      const what =
        statement.kind === 'insert' && insertClauses(statement).conflict === 'update'
          ? 'an upsert'
          : `a raw ${statement.tokens[0]?.keyword}`;
      this.giveUp(table, [], `the keys that ${what} wrote cannot be known`);
    }
  }

  private insert(table: Table, all: Key[]): CreatedRow[] {
    const layers = all.length > 0 ? this.audience.layersFor(table) : [];
    if (layers.length === 0) return [];
    const keyed = table.key.length > 0;
    // SQLite lets a primary key be null.
    const keys = keyed ? all.filter((key) => !key.includes(null)) : all;
    if (keys.length < all.length) this.giveUp(table, [], 'a row was inserted with a null key');
    const rows = this.records.add(table, keys, layers, this.transactions.open.get(this.session.connection));
    // The key was free, so an earlier record of it is of a row that someone else has deleted.
    for (const { shelf, key } of keyed ? rows : []) {
      const copies = shelf.byKey.get(key) ?? [];
      if (copies.length > 1) this.drop(table, copies.slice(0, -1));
    }
    this.note(table, () => this.records.remove(rows));
    if (debug.enabled) {
      for (const key of keys)
        debug(
          'recorded %s %s',
          table.label,
          describeKey(this.session.dialect, identifyingColumns(table), key),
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
    // Someone else deleted a created row, and a standing one now takes its key.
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
    if (moves.length > 0) this.note(table, this.records.move(moves));
    this.spread(table, changed);
    return moves.map(([row]) => row);
  }

  /** Does to the keys of child rows what `ON UPDATE CASCADE` and `SET NULL` did. No new key means a delete. */
  private spread(table: Table, changes: [Key, Key | undefined][]): void {
    for (const { child, columns, references, onDelete, onUpdate } of table.referencedBy) {
      const action = changes[0]?.[1] ? onUpdate : onDelete;
      const positions = columns.map((column) => identifyingColumns(child).indexOf(column));
      const rewrites = action === 'set null' || (action === 'cascade' && changes[0]?.[1] !== undefined);
      if (!rewrites || positions.includes(-1) || !sameColumns(references, table.key)) continue;
      const targets = new Map(
        changes.map(([from, to]) => [JSON.stringify(from), action === 'cascade' ? to : undefined]),
      );
      const moves = (this.records.shelfOf(child)?.rows ?? []).map(keyOf).flatMap((key): [Key, Key][] => {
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
      !child.key[0]?.counter || (this.records.shelfOf(child)?.byKey.size ?? 0) <= CHECKED_AFTER_CASCADE;
    await this.forgetMissing([...cascaded].filter(worthChecking));
    await this.confirmAll(
      [...reachedFrom(table, actsOnDelete)].filter((child) => !cascaded.has(child) && child.key.length === 0),
    );
  }

  /** Drops the records of rows that were deleted out of our sight. */
  async forgetMissing(tables: Iterable<Table>): Promise<void> {
    for (const table of tables)
      this.drop(table, await this.missing(table, this.records.shelfOf(table)?.rows ?? []));
  }

  /** As {@link forgetMissing}, after DDL or `TRUNCATE`. */
  async forgetMissingOn(shelves: Shelf[]): Promise<void> {
    if (shelves.length === 0) return;
    const catalogue = await catalogueOf(this.session.db).get(this.session);
    await this.forgetMissing(shelves.flatMap((shelf) => shelf.locate(catalogue) ?? []));
  }

  private async confirmAll(tables: Iterable<Table>): Promise<void> {
    for (const table of tables) await this.confirm(table, this.records.shelfOf(table)?.rows ?? []);
  }

  /** Reports rows that should be there and are not: they live on under another key, unless just one has `arrived`. */
  private async confirm(table: Table, rows: CreatedRow[], arrived: Key[] = []): Promise<void> {
    const missing = await this.missing(table, rows);
    const [[lost], [found]] = [missing, arrived];
    if (lost && found && missing.length === 1 && arrived.length === 1)
      this.move(table, [[keyOf(lost), found]]);
    else if (lost)
      this.giveUp(table, missing, 'the key of a created row changed in a way that cannot be followed');
  }

  private async missing(table: Table, all: CreatedRow[]): Promise<CreatedRow[]> {
    const { session, transactions } = this;
    // This connection cannot see what another has not committed.
    const rows = all.filter(
      ({ transaction }) =>
        !transaction ||
        transaction.connection === session.connection ||
        transactions.open.get(transaction.connection) !== transaction,
    );
    if (rows.length === 0) return [];
    const columns = identifyingColumns(table);
    const condition = (table.key.length > 0 ? keyIn : valuesIn)(session.dialect, columns, rows.map(keyOf));
    const stored = await selectExact(
      session,
      columns,
      `${table.from} WHERE ${condition}${session.dialect.latestRows}`,
    );
    const present = new Set(this.records.find(table, stored));
    return rows.filter((row) => !present.has(row));
  }
}
