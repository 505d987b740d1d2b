import type { Group } from '../schema/dependency-order';
import { type Column, isNumbered, type Table } from '../schema/table';
import type { ResultRow } from '../sequelize/driver';
import { instanceInternals } from '../sequelize/internals';
import { getOrCreate, groupBy, unique } from '../support/collections';
import { announceWrite } from '../support/writer-events';
import { Batch } from './batch';
import { groupByTable, type InsertGroup, orderRows } from './insert-order';
import { Inserter } from './inserter';
import { LateLinks } from './late-links';
import { LinkResolver } from './link-resolver';
import { checksOf } from './model-checks';
import { markSaved, ModelLifecycle } from './model-lifecycle';
import { inPortions } from './portions';
import { keepIdsApart } from './reserve-ids';
import { RowReader } from './row-reader';
import { countRows, type ExistingChildLink, type Link, linksOf, type Row, type RowPage } from './rows';
import type { Target } from './targets';
import type { WriteTransaction } from './write-transaction';

/** What the writer does for a row before its insert. */
export interface RowSteps {
  /** Its validators, and its hooks up to `beforeCreate`. It can be called again. */
  runAppCode(): Promise<void>;
  /** Gives the row the values of links that it has got since, and first writes the rows that those lead to, and `parents`. */
  follow: (links: Link[], parents: Row[]) => Promise<void>;
  validate(attributes: string[]): Promise<void>;
}

export interface WriteOptions {
  /** Takes those steps for a row whose model has hooks or validators of its own. Undefined leaves them to the writer. */
  supervise?: (row: Row, steps: RowSteps) => Promise<void> | undefined;
  hooks?: boolean;
  validate?: boolean;
  resetSequencesTo?: number | false;
  /** `false` if the database's own checks are off, so that the writer's are too. */
  foreignKeys?: boolean;
  /** Is given the rows of pages once they are in. Without it, nothing is read back for them. */
  paged?: {
    keep(rows: Row[]): void;
    keepStored(target: Target, numbers: number[], stored: ResultRow[]): void;
  };
  /** Is told how many rows are in so far. */
  onProgress?: ((written: number, total: number) => void) | undefined;
}

/** It may read the rows before its own, and on MySQL it lets gaps into a statement's ids. */
function hasSubquery({ cells }: Row): boolean {
  for (const { value, sql } of cells.values())
    if (value === undefined && sql && /\bSELECT\b/i.test(sql)) return true;
  return false;
}

type Inserted = Pick<Row, 'target' | 'instance'>;

const isInserted = ({ state }: Row): boolean => state === 'inserted';

const tablesOf = (rows: (Row | RowPage)[]): Table[] => unique(rows.map(({ target }) => target.table));

/** Writes rows in an order that their references allow, in as few statements as it can. */
class Writer {
  /** Tables in which a row was given its id. */
  readonly numbered = new Set<Table>();
  private readonly lifecycle: ModelLifecycle;
  private readonly reader: RowReader;
  private readonly inserter: Inserter;
  private readonly links: LinkResolver;
  private readonly hasReturning: boolean;
  private readonly wanted = new Map<Table, Column[]>();
  private readonly lateLinks: LateLinks;
  private readonly total: number;
  private batch = new Batch();
  private written = 0;
  /** While the rows are those of a page that the database has refused. */
  private isOneByOne = false;

  constructor(
    private readonly writing: WriteTransaction,
    private readonly rows: (Row | RowPage)[],
    private readonly options: WriteOptions,
  ) {
    const { session, transaction } = writing;
    this.lifecycle = new ModelLifecycle(session.db, { ...options, transaction });
    this.reader = new RowReader(session, (table) => this.wanted.get(table) ?? []);
    this.inserter = new Inserter(session, this.reader, {
      dropsPages: !options.paged,
      allowsDangling: options.foreignKeys === false,
    });
    this.links = new LinkResolver(session);
    this.lateLinks = new LateLinks(session, this.lifecycle, this.reader, this.links);
    this.total = countRows(rows);
    this.hasReturning = session.dialect.inserting.hasReturning(session.db);
  }

  async write(existingChildren: ExistingChildLink[]): Promise<void> {
    await this.writeAll(
      this.rows,
      existingChildren.map(({ link }) => link),
    );
    for (const existingChild of existingChildren) await this.lateLinks.adopt(existingChild);
    this.announce(() => this.rows.filter((row) => row.kind === 'row').filter(isInserted));
  }

  /** `waiting` are the links to these rows from others. */
  private async writeAll(rows: (Row | RowPage)[], waiting: Link[]): Promise<void> {
    this.writing.willWrite(tablesOf(rows));
    for (const { source, from } of [...rows.flatMap(linksOf), ...waiting])
      if (source.kind === 'row') this.want(source.target.table, from);
    for (const group of groupByTable(rows))
      for (const portion of inPortions(group))
        await ('members' in portion ? this.writePortion(portion) : this.writePage(portion));
  }

  private async writePage(page: RowPage): Promise<void> {
    const { target, length, plain } = page;
    const stored = plain ? await this.inserter.insertPage(page, plain) : 'needs rows';
    if (!plain || typeof stored === 'string') {
      this.isOneByOne = stored === 'refused';
      await this.writePortion({ members: page.open(), cyclic: false });
      this.isOneByOne = false;
      return;
    }
    if (plain.columns.some(isNumbered)) this.numbered.add(target.table);
    this.announce(() => Array<Inserted>(length).fill({ target }));
    this.options.paged?.keepStored(
      target,
      stored.map((_, index) => plain.firstNumber + index),
      stored,
    );
    this.countWritten(length);
  }

  private countWritten(rows: number): void {
    this.written += rows;
    this.options.onProgress?.(this.written, this.total);
  }

  private async writePortion({ members, cyclic }: Group<Row>): Promise<void> {
    for (const row of members) this.lifecycle.fill(row);
    const byTable = groupBy(members, ({ target }) => target.table);
    for (const [table, some] of this.options.resetSequencesTo === false ? [] : byTable)
      await keepIdsApart(this.writing.session, this.lifecycle, table, some);
    if (cyclic) for (const table of byTable.keys()) for (const column of table.key) this.want(table, column);
    const units = cyclic
      ? orderRows(members, this.writing.session.dialect.inserting)
      : members.map((row) => ({ rows: [row], isCycle: false }));
    for (const unit of units) await this.add(unit);
    await this.flush();
    await this.lateLinks.closeCycles(
      members.filter(({ deferred, state }) => deferred && state === 'inserted'),
    );
    const paged = members.filter(({ isPaged }) => isPaged);
    if (paged.length === 0) return;
    this.announce(() => paged.filter(isInserted));
    this.options.paged?.keep(paged);
  }

  private want(table: Table, column: Column): void {
    const columns = getOrCreate(this.wanted, table, () => []);
    if (!columns.includes(column)) columns.push(column);
  }

  private async add({ rows, isCycle }: InsertGroup): Promise<void> {
    const { lifecycle, links } = this;
    const alone = rows.some((row) => row.keys ?? (lifecycle.runsHooks(row) || hasSubquery(row)));
    if (alone || !rows.every((row) => row.links.every((link) => links.isReady(link)))) await this.flush();

    const ready: Row[] = [];
    for (const row of rows) {
      // Another row has needed it early.
      if (row.state === 'inserted') continue;
      if (row.owner?.state === 'skipped') {
        row.state = 'skipped';
        continue;
      }
      for (const link of row.links) {
        if (row.deferred?.includes(link.column)) continue;
        const cell = links.cellFor(row, link);
        lifecycle.set(row, link.column, 'then' in cell ? await cell : cell);
      }
      if (row.keys && (await this.adoptsExisting(row, row.keys))) continue;
      const preparing = this.prepare(row);
      if (preparing) await preparing;
      ready.push(row);
    }
    const flushing = this.enqueue(ready, isCycle);
    if (flushing) await flushing;
    if (alone) await this.flush();
  }

  /** A promise only where there is something to wait for. */
  private prepare(row: Row): Promise<void> | undefined {
    const { lifecycle, writing } = this;
    const runsHooks = lifecycle.runsHooks(row);
    if (!runsHooks && !(row.instance && checksOf(row.target).hasOwnValidators))
      return lifecycle.validate(row);
    const { saveOptions } = row;
    const asAppCode = async (work: () => Promise<void>): Promise<void> => {
      let flushing: Promise<void> | undefined;
      // If the rows before it fail, that is not this row's fault.
      await writing.runAppCode(work, () => (flushing ??= this.flush())).finally(() => flushing);
    };
    const steps: RowSteps = {
      runAppCode: () =>
        asAppCode(async () => {
          row.saveOptions = saveOptions;
          await lifecycle.validate(row);
          if (runsHooks) await lifecycle.runHook(row, 'beforeCreate');
        }),
      follow: (links, parents) => this.follow(row, links, parents),
      validate: (attributes) => asAppCode(() => lifecycle.validateAgain(row, attributes)),
    };
    return this.options.supervise?.(row, steps) ?? steps.runAppCode();
  }

  private async follow(row: Row, links: Link[], parents: Row[]): Promise<void> {
    const needed = new Set([...parents, ...links.map(({ source }) => source)]);
    for (const other of needed)
      for (const { source } of other.kind === 'row' && other.state === 'new' ? other.links : [])
        needed.add(source);
    await this.flush();
    await this.writeAll(
      [...needed].filter(
        (other): other is Row => other.kind === 'row' && other !== row && other.state === 'new',
      ),
      links,
    );
    for (const link of links) this.lifecycle.set(row, link.column, await this.links.cellFor(row, link));
  }

  private async adoptsExisting(row: Row, keys: Column[]): Promise<boolean> {
    row.literals = this.lifecycle.literals(row);
    if (!(await this.reader.findExisting(row, keys))) return false;
    row.state = 'skipped';
    row.instance = undefined;
    return true;
  }

  private enqueue(rows: Row[], isCycle: boolean): Promise<void> | undefined {
    const [first] = rows;
    if (!first) return undefined;
    let size = 0;
    for (const row of rows) {
      const literals = (row.literals = this.lifecycle.literals(row));
      for (const column of row.deferred ?? []) literals.set(column, 'NULL');
      for (const [column, sql] of literals) {
        size += sql.length;
        if (isNumbered(column)) this.numbered.add(row.target.table);
      }
    }
    // Ids that have to be counted from the first can be so only if no row of the statement brings its own.
    const { table } = first.target;
    const bringsId =
      !this.hasReturning && table.columns.some((column) => column.counter && first.literals?.has(column));
    const kind = isCycle ? 'cycles' : `${bringsId}${table.sql}`;
    const append = (): undefined => void this.batch.add(rows, kind, size);
    return this.batch.fits(kind, size) ? append() : this.flush().then(append);
  }

  private async flush(): Promise<void> {
    const { lifecycle } = this;
    const { rows: batch, kind } = this.batch;
    if (batch.length === 0) return;
    this.batch = new Batch();
    if (kind === 'cycles') await this.inserter.insertCycles(batch);
    else if (this.isOneByOne) await this.inserter.insertEach(batch);
    else await this.inserter.insert(batch as [Row, ...Row[]]);
    for (const row of batch) {
      row.state = 'inserted';
      lifecycle.absorb(row);
      if (!row.deferred) row.literals = undefined;
      if (!row.instance) continue;
      instanceInternals(row.instance).isNewRecord = false;
      if (lifecycle.runsHooks(row))
        await this.writing.runAppCode(() => lifecycle.runHook(row, 'afterCreate'));
      markSaved(row.instance);
    }
    this.countWritten(batch.length);
  }

  /** Tells those who listen, since Sequelize's hooks see none of this. */
  private announce(inserted: () => Inserted[]): void {
    const { session, transaction } = this.writing;
    announceWrite(session.db, () => ({
      connection: session.connection,
      transaction,
      sql: 'INSERT',
      rows: inserted().map(({ target, instance }) => ({ table: target.table.label, instance })),
    }));
  }
}

/** Writes the rows inside the transaction, and moves counters past the ids that were given. */
export async function writeRows(
  writing: WriteTransaction,
  rows: (Row | RowPage)[],
  existingChildren: ExistingChildLink[],
  options: WriteOptions,
): Promise<void> {
  const { resetSequencesTo: floor } = options;
  const writer = new Writer(writing, rows, options);
  await writer.write(existingChildren);
  if (floor === false) return;
  const tables = floor === undefined ? [...writer.numbered] : tablesOf(rows);
  if (tables.length > 0) await writing.advanceCounters(tables, floor);
}
