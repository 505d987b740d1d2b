import type { Sequelize } from 'sequelize';
import type { Catalogue, Table } from '../../database/catalogue';
import { catalogueOf } from '../../database/catalogue-cache';
import { pipelineOf, type Call, type Pipeline } from '../../database/pipeline';
import type { Response, Send } from '../../sequelize/drivers/driver';
import { changesData, isWrite, readTableName, type Statement, type TableName } from '../../sql/statements';
import { getOrCreate } from '../../support/collections';
import { Mutex } from '../../support/mutex';
import { CAPTURES } from '../capture';
import { assignsKey, blind, isPlainInsert, type Effect, type Write } from '../capture/capture';
import type { IgnoreList } from '../ignore';
import { Underway } from '../underway';
import { actsOnDelete, Bookkeeper, reachedFrom, rekeysOnUpdate, type Audience } from './bookkeeper';
import { Records, type Layer, type Reversal, type Shelf } from './records';
import { SchemaWatch } from './schema-watch';

/** One `trackCreated` tracker, as the recorder sees it. */
export interface Listener {
  ignore: IgnoreList;
  /** The layers that a row created in this table, by the running code, belongs to. */
  layersFor(table: Table): Layer[];
  report(table: string, reason: string): Reversal;
}

interface Survey {
  writes: Write[];
  /** Inserts into something that is no table of the catalogue. */
  strays: Statement[];
  /** Writes that cannot be asked about. */
  unseen: Effect[];
}

const creates = ({ kind }: Statement): boolean => kind === 'insert' || kind === 'import';

/** Watches the statements of one Sequelize instance, and records the rows that they create. */
export class Recorder {
  readonly records = new Records();
  readonly schema = new SchemaWatch(this.records);
  readonly pipeline: Pipeline;
  /** Held while rows are being removed. */
  readonly removing = new Mutex();
  /** Writes that have been sent and not yet recorded. */
  readonly underway = new Underway();
  private readonly inserts = new WeakMap<
    Statement[],
    { catalogue: Catalogue; listeners: Listener[]; writes: Write[]; audience: Audience }
  >();
  private listeners: Listener[] = [];
  private release: (() => void) | undefined;

  constructor(private readonly db: Sequelize) {
    this.pipeline = pipelineOf(db);
  }

  add(listener: Listener): void {
    this.listeners = [...this.listeners, listener];
    this.release ??= this.pipeline.use((call, next) => {
      if (call.cleaning) return next(call.request);
      for (const { tokens, syntax } of call.statements) {
        if (tokens[0]?.keyword === 'CALL')
          this.reportStray(
            readTableName(tokens, 1, syntax)[0],
            call,
            'it is a procedure, and what it inserts cannot be seen',
          );
      }
      return call.statements.some(changesData)
        ? (this.repeat(call, next) ?? this.observe(call, next))
        : next(call.request);
    });
  }

  remove(listener: Listener): void {
    this.listeners = this.listeners.filter((other) => other !== listener);
    if (this.listeners.length > 0) return;
    this.release?.();
    recorders.delete(this.db);
  }

  /** A model sends the same text for each `create`, so what was worked out for the first serves the rest. */
  private repeat(call: Call, next: Send): Promise<Response> | undefined {
    const known = this.inserts.get(call.statements);
    if (known?.listeners !== this.listeners || known.catalogue !== catalogueOf(this.db).current)
      return undefined;
    const { session } = call;
    const keeper = new Bookkeeper(this.records, this.pipeline.transactions, session, known.audience);
    const effects: Effect[] = [];
    const record = async (): Promise<Response> => {
      this.underway.add(call);
      try {
        const response = await CAPTURES[session.dialect.syntax](known.writes, call, next, (effect) =>
          effects.push(effect),
        );
        for (const effect of effects) await keeper.apply(effect);
        return response;
      } catch (error) {
        return await this.retry(call, next, known.catalogue, error);
      } finally {
        this.underway.delete(call);
      }
    };
    return record();
  }

  /** What we added to the statement may name a column that another connection has dropped. */
  private async retry(call: Call, next: Send, catalogue: Catalogue, error: unknown): Promise<Response> {
    const { session, statements } = call;
    const cache = catalogueOf(this.db);
    if (session.dialect.classify(error) !== 'stale') throw error;
    cache.doubt();
    const canRetry = statements.length === 1 && !(session.inTransaction && session.dialect.abortsOnError);
    if (!canRetry || (await cache.get(session)) === catalogue) throw error;
    return this.send(call, next, await cache.get(session));
  }

  private async observe(call: Call, next: Send): Promise<Response> {
    const { session, statements } = call;
    // DDL alone needs no catalogue unless there are records, and `sync` sends a lot of it.
    const idle = this.records.occupied.length === 0;
    if (idle && !statements.some((statement) => creates(statement) || statement.nested.some(creates)))
      return this.send(call, next, undefined);
    this.underway.add(call);
    try {
      const catalogue = await catalogueOf(this.db).get(session);
      return await this.send(call, next, catalogue).catch((error) =>
        this.retry(call, next, catalogue, error),
      );
    } finally {
      this.underway.delete(call);
    }
  }

  private async send(call: Call, next: Send, known: Catalogue | undefined): Promise<Response> {
    const { session, statements } = call;
    const writing = statements.flatMap((outer, index) =>
      [outer, ...outer.nested]
        .filter((statement) => isWrite(statement) && !this.schema.rebuilds.isCopy(statement))
        .map((statement) => ({ statement, index })),
    );
    const catalogue =
      known &&
      (await this.covering(
        writing.map(({ statement }) => statement),
        call,
        known,
      ));
    const { writes, strays, unseen } = catalogue
      ? this.survey(writing, call, catalogue)
      : { writes: [], strays: [], unseen: [] };
    const audience = this.audience(catalogue);
    const keeper = new Bookkeeper(this.records, this.pipeline.transactions, session, audience);
    const [first] = writes;
    if (
      catalogue &&
      first &&
      first.statement === statements[0] &&
      statements.length === 1 &&
      isPlainInsert(first.statement)
    ) {
      this.inserts.set(statements, { catalogue, listeners: this.listeners, writes, audience });
    }

    const effects: Effect[] = [];
    let response: Response;
    try {
      response = await (writes.length > 0
        ? CAPTURES[session.dialect.syntax](writes, call, next, (effect) => effects.push(effect))
        : next(call.request));
    } catch (error) {
      // Part of a script may have been committed before it failed.
      const partly =
        statements.length > 1 &&
        (!session.dialect.abortsOnError || statements.some(({ kind }) => kind === 'commit'));
      for (const effect of partly ? writes.filter(({ statement }) => creates(statement)).map(blind) : effects)
        await keeper.apply(effect);
      throw error;
    }
    for (const effect of [...effects, ...unseen]) {
      const rows = await keeper.apply(effect);
      if (effect.statement.kind === 'insert') this.schema.noteInsert(effect.statement, rows);
    }
    for (const statement of strays) {
      this.schema.noteInsert(statement, []);
      if (statement.table && !this.schema.temporary.has(statement.table))
        this.reportStray(
          statement.table,
          call,
          'it is a view, or another relation whose keys cannot be known',
        );
    }
    for (const statement of statements) {
      if (statement.kind === 'ddl' || statement.kind === 'truncate')
        await this.schema.follow(statement, keeper, (name) => this.shelvesNamed(name, catalogue));
    }
    return response;
  }

  /** The catalogue, checked again if a statement inserts into a table that it does not know. */
  private covering(
    statements: Statement[],
    { session }: Call,
    catalogue: Catalogue,
  ): Promise<Catalogue> | Catalogue {
    const unknown = statements.flatMap(({ table }) =>
      table && catalogue.candidates(table).length === 0 && !this.schema.temporary.has(table) ? [table] : [],
    );
    if (unknown.length === 0) return catalogue;
    for (const table of unknown) catalogueOf(this.db).include(table);
    return catalogueOf(this.db).fresh(session);
  }

  private survey(
    writing: Pick<Write, 'statement' | 'index'>[],
    { statements }: Call,
    catalogue: Catalogue,
  ): Survey {
    const survey: Survey = { writes: [], strays: [], unseen: [] };
    // In a script that rolls back or changes the schema, it is not known what became of each write.
    const tangled =
      statements.length > 1 &&
      statements.some(({ kind }) => kind === 'rollback' || kind === 'rollbackTo' || kind === 'ddl');
    for (const { statement, index } of writing) {
      const name = statement.table ?? { name: '' };
      const candidates = catalogue.candidates(name);
      const table = catalogue.likeliest(name, this.pipeline.dialect.hasSearchPath);
      if (!table) {
        if (creates(statement)) survey.strays.push(statement);
      } else if (candidates.some((candidate) => this.concerns(statement, candidate, catalogue))) {
        const write = { statement, index, table, candidates };
        if (tangled || statement.kind === 'import' || this.schema.temporary.has(name))
          survey.unseen.push(blind(write));
        else survey.writes.push(write);
      }
    }
    return survey;
  }

  /** Whether a write can change what has to be removed. */
  private concerns(statement: Statement, table: Table, catalogue: Catalogue): boolean {
    if (creates(statement)) return this.listeners.some(({ ignore }) => !ignore.has(catalogue, table));
    if (statement.kind === 'update' && !assignsKey(statement, table)) return false;
    const reached = reachedFrom(table, statement.kind === 'delete' ? actsOnDelete : rekeysOnUpdate);
    return [table, ...reached].some((candidate) => this.records.shelfOf(candidate));
  }

  private audience(catalogue: Catalogue | undefined): Audience {
    const listenersOf = (table: Table): Listener[] =>
      this.listeners.filter(({ ignore }) => !catalogue || !ignore.has(catalogue, table));
    return {
      layersFor: (table) =>
        ([] as Layer[]).concat(...listenersOf(table).map((listener) => listener.layersFor(table))),
      report(table, reason) {
        const reversals = listenersOf(table).map((listener) => listener.report(table.label, reason));
        return () => reversals.forEach((reverse) => reverse());
      },
    };
  }

  private reportStray({ schema, name }: TableName, { session }: Call, reason: string): void {
    const label = schema === undefined ? name : `${schema}.${name}`;
    for (const listener of this.listeners.filter(({ ignore }) => !ignore.hasName(label))) {
      const run = listener.report(label, reason);
      this.pipeline.transactions.unlessCommitted(session.connection, { run });
    }
  }

  /** Tables with an identity are followed by it instead, since their name depends on the search path. */
  private shelvesNamed(name: TableName, catalogue: Catalogue | undefined): Shelf[] {
    const [table, other] = catalogue?.candidates(name) ?? [];
    const meant = table?.identity ? (other ? undefined : table) : catalogue?.find(name);
    const shelf = meant && this.records.shelfOf(meant);
    return shelf && meant.name.toLowerCase() === name.name.toLowerCase() ? [shelf] : [];
  }
}

const recorders = new WeakMap<Sequelize, Recorder>();

export const recorderOf = (db: Sequelize): Recorder => getOrCreate(recorders, db, () => new Recorder(db));
