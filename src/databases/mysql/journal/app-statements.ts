import { warn } from '../../../errors';
import type { Call } from '../../../instance/pipeline';
import { actsOnChild } from '../../../schema/cascades';
import type { Catalogue } from '../../../schema/catalogue';
import type { Response, Send } from '../../../sequelize/driver';
import type { Session } from '../../../session/session';
import { restoring } from '../../../session/transact';
import { schemaChanges, TemporaryTables } from '../../../sql/schema-changes';
import {
  changesData,
  hasKeywords,
  isWrite,
  verbOf,
  type Statement,
  type TableName,
} from '../../../sql/statements';
import { bestEffort } from '../../../support/best-effort';
import { splice } from '../../shared/capture';
import { errorNumberOf } from '../errors';
import type { Installation } from './installation';
import { dropTrigger, ownAmong, readTriggers } from './installed-triggers';
import { imageOf } from './row-images';
import { readBy, rebuiltBy, truncatedBy, writtenBy } from './statement-tables';
import { excuse } from './truncations';
import type { WatchedTable } from './watched-table';

const TABLE_NOT_LOCKED = 1100;

type WithOwnSession = <T>(work: (session: Session) => Promise<T>) => Promise<T>;

/** Sends the app's statements so that the triggers are up to date for them, and logs what no trigger can. */
export class AppStatements {
  /** Another connection may have changed the schema between tests. */
  hasAsked = false;
  private readonly checked = new Set<string>();
  /** For each text of plain writes that has been sent, the catalogue that it was checked against. */
  private readonly vetted = new WeakMap<Statement[], Catalogue | undefined>();
  private readonly temporary = new TemporaryTables();

  constructor(
    private readonly installation: Installation,
    private readonly withOwnSession: WithOwnSession,
    private readonly run: number,
  ) {}

  private async refresh(isNeeded = false): Promise<void> {
    const { installation } = this;
    if (this.hasAsked && !installation.hasSentDdl && !isNeeded) return;
    await this.withOwnSession(async (session) => {
      if (installation.hasSentDdl || !(await installation.watchList.isCurrent(session)))
        await installation.refresh(session);
    });
    this.hasAsked = true;
  }

  /** Returns whether any is of a table or a database that is not known yet. */
  private noteNames(names: TableName[]): boolean {
    const { watchList } = this.installation;
    const fresh = names.filter((name) => !this.checked.has(JSON.stringify(name)));
    for (const name of fresh) this.checked.add(JSON.stringify(name));
    return (
      fresh.filter((name) => watchList.include(name.schema) || !watchList.catalogue?.find(name)).length > 0
    );
  }

  /** Once a transaction has read a table, that table's triggers cannot be changed, and it may go on to write there. */
  async beforeRead({ statements, session }: Call): Promise<void> {
    if (statements[0]?.kind === 'begin') return this.refresh();
    const { hasSentDdl } = this.installation;
    if (!session.inTransaction && !hasSentDdl) return;
    const names = statements.flatMap(readBy);
    const hasNewNames = session.inTransaction && this.noteNames(names);
    if (hasNewNames || (hasSentDdl && names.length > 0)) await this.refresh(true);
  }

  send(call: Call, next: Send): Promise<Response> {
    const { hasSentDdl, watchList } = this.installation;
    const vettedFor = this.vetted.get(call.statements);
    const isRoutine = this.hasAsked && !hasSentDdl && vettedFor && vettedFor === watchList.catalogue;
    return isRoutine ? next(call.request) : this.vetAndSend(call, next);
  }

  private async vetAndSend(call: Call, next: Send): Promise<Response> {
    const { installation } = this;
    const { request, statements } = call;
    const only = statements.length === 1 ? statements[0] : undefined;
    this.reportShadows(statements);
    const ddl = statements.filter(
      (statement) => statement.kind === 'ddl' && !this.temporary.follow(statement),
    );
    const written = statements.flatMap(writtenBy);
    const renumbered = only?.kind === 'truncate' ? [truncatedBy(only)] : statements.flatMap(rebuiltBy);
    // Before a table gets a new id, so that the id cannot hide someone else's TRUNCATE.
    const isUrgent = this.noteNames(written) || renumbered.length > 0;
    // A run of DDL, as from sync(), needs no triggers in between.
    const continuesDdl = installation.hasSentDdl && ddl.length === statements.length;
    if (!continuesDdl && (isUrgent || written.length > 0 || statements.some(changesData)))
      await this.refresh(isUrgent);
    installation.watchList.reportUnwatched(written);
    if (statements.every(isWrite)) this.vetted.set(statements, installation.watchList.catalogue);

    if (only && verbOf(only) === 'LOCK' && hasKeywords(only, 'WRITE')) {
      // Its triggers lock the journal anyway. MariaDB may refuse them a table that is not listed.
      const sql = splice(
        request.sql,
        only.tokens.at(-1)?.end,
        `, ${installation.watchList.objects.journal} WRITE`,
      );
      return next({ ...request, sql });
    }
    const tables = await this.watchedOf(renumbered, call);
    if (only?.kind === 'truncate' && tables[0]) return this.truncate(tables[0], call, next);
    await this.unwatchLeaving(ddl);
    try {
      return await this.excusing(tables, () => next(request));
    } finally {
      installation.hasSentDdl ||= ddl.length > 0;
      // Other connections write without asking.
      if (ddl.length > 0 && installation.setup?.settings.everyone)
        await bestEffort('follow the schema', this.refresh());
    }
  }

  private async excusing<T>([first, ...others]: WatchedTable[], work: () => Promise<T>): Promise<T> {
    if (!first) return work();
    const mark = (isOver: boolean): Promise<unknown> =>
      this.withOwnSession((session) => session.run(excuse([first, ...others], this.run, isOver)));
    await mark(false);
    return restoring(() => mark(true), work);
  }

  /** A trigger's read of a table finds the temporary one of that name. */
  private reportShadows(statements: Statement[]): void {
    for (const change of statements.flatMap(schemaChanges)) {
      const hidden =
        change.action === 'create' &&
        change.temporary &&
        this.installation.watchList.catalogue?.find(change.table);
      if (hidden && hidden.foreignKeys.some(actsOnChild))
        warn(
          'CANNOT_UNDO',
          `A temporary table hides "${hidden.label}", so a cascade into that table on this connection cannot be undone correctly. Give it another name.`,
        );
    }
  }

  private async watchedOf(names: TableName[], { session }: Call): Promise<WatchedTable[]> {
    const { watchList } = this.installation;
    const lasting = names.filter((name) => !this.temporary.has(name));
    if (lasting.length === 0) return [];
    const inUse = await session.dialect.catalogue.databaseName(session);
    return lasting.flatMap(
      ({ schema = inUse, name }) => watchList.of(watchList.catalogue?.find({ schema, name })) ?? [],
    );
  }

  /** A table cannot take its triggers to another database. */
  private async unwatchLeaving(ddl: Statement[]): Promise<void> {
    const { objects, catalogue } = this.installation.watchList;
    for (const change of ddl.flatMap(schemaChanges)) {
      if (change.action !== 'rename') continue;
      const table = catalogue?.find(change.table);
      if (!table || (change.to.schema ?? objects.schema) === table.schema) continue;
      await this.withOwnSession(async (session) =>
        session.script(
          ownAmong(objects, (await readTriggers(session, [table.schema])).get(table.sql)).map(dropTrigger),
        ),
      );
    }
  }

  /** Logs the rows as deleted first. The `TRUNCATE` commits that, even if it then fails. */
  private async truncate(watched: WatchedTable, { session, request }: Call, next: Send): Promise<Response> {
    const { run } = this;
    const { table, columns, objects } = watched;
    const cause = await session.value('SELECT CAST(UUID_SHORT() AS CHAR)');
    const fields = { run, cause, earlier: imageOf(columns, table.sql) };
    // Under a LOCK TABLES that we did not see, the journal is out of reach. The next clean finds the table truncated.
    const isLogged = await session.run(watched.log('delete', fields, `${table.sql} LOCK IN SHARE MODE`)).then(
      () => true,
      (error: Error) => (errorNumberOf(error) === TABLE_NOT_LOCKED ? false : Promise.reject(error)),
    );
    if (!isLogged) return next(request);
    const response = await this.excusing([watched], () => next(request)).catch(async (error: unknown) => {
      await session.script([
        `DELETE FROM ${objects.journal} WHERE run = ${run} AND cause = ${cause}`,
        'COMMIT',
      ]);
      throw error;
    });
    this.installation.truncations.countOwn();
    await bestEffort("note the table's new id", this.refresh(true));
    return response;
  }
}
