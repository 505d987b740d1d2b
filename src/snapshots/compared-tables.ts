import type { Dialect } from '../contracts/dialect';
import { TidyError, warn } from '../errors';
import { CatalogueCache } from '../instance/catalogue-cache';
import type { Catalogue } from '../schema/catalogue';
import { OWN_PREFIX, type Table } from '../schema/table';
import {
  modelTablesAmong,
  selectsName,
  selectTables,
  type TableSelector,
  tableNameOf,
  tableOf,
} from '../session/model-tables';
import type { Session } from '../session/session';
import { listTables } from '../support/list-names';

export interface TableSelection {
  tables: Table[];
  ignored: Set<string>;
  schemas: Set<string>;
}

type UnreadableTable = Pick<Table, 'label' | 'hidesRows'>;

/** The tables whose rows are the app's: not an extension's, and not our journal. */
export const appTables = ({ changeDetection }: Dialect, { tables }: Catalogue): Table[] =>
  tables.filter((table) => changeDetection.holdsAppData(table) && !table.name.startsWith(OWN_PREFIX));

function unreadableError(tables: UnreadableTable[]): TidyError {
  const hidden = tables.filter(({ hidesRows }) => hidesRows);
  const denied = tables.filter(({ hidesRows }) => !hidesRows);
  const reasons = [
    ...(denied.length > 0 ? [`This role may not read all of ${listTables(denied)}.`] : []),
    ...(hidden.length > 0 ? [`Row security may hide rows of ${listTables(hidden)} from this role.`] : []),
  ];
  const remedies = [
    ...(denied.length > 0 ? ['grant SELECT'] : []),
    ...(hidden.length > 0 ? ['use a role with BYPASSRLS'] : []),
  ];
  return new TidyError(
    'MISSING_PRIVILEGE',
    `${reasons.join(' ')} A change there would go unseen, so nothing was compared. List such tables in options.ignore, or ${remedies.join(' and ')}.`,
  );
}

/** Finds the tables to compare. It has a catalogue of its own, so as not to share a tracker's mistakes. */
export class ComparedTables {
  private readonly catalogues = new CatalogueCache();
  private readable: Catalogue | undefined;
  private hasWarned = false;

  constructor(private readonly ignore: readonly TableSelector[]) {}

  async select(session: Session): Promise<TableSelection> {
    const { dialect } = session;
    const catalogue = await this.catalogues.fresh(session);
    // Resolved each time, since tables and models may come later.
    const ignored = new Set(selectTables(session, catalogue, this.ignore).map(({ sql }) => sql));
    const tables = appTables(dialect, catalogue).filter(({ sql }) => !ignored.has(sql));
    if (catalogue !== this.readable) {
      const mayOverlook = await dialect.changeDetection.mayOverlookTables?.(session);
      const unreadable = [
        ...(await dialect.changeDetection.unreadable(session, tables)),
        ...(mayOverlook ? this.unlistedTablesOfModels(session, catalogue) : []),
      ];
      // After a rollback, SQLite gives the same version to another schema. A grant may change no version at all.
      if (session.inTransaction || unreadable.length > 0) this.forget();
      if (unreadable.length > 0) throw unreadableError(unreadable);
      if (mayOverlook) this.warnOfOverlookedTables();
      this.readable = catalogue;
    }
    return { tables, ignored, schemas: new Set(catalogue.tables.map(({ schema }) => schema)) };
  }

  forget(): void {
    this.catalogues.invalidate();
  }

  private unlistedTablesOfModels({ db, dialect }: Session, catalogue: Catalogue): UnreadableTable[] {
    const modelTables = modelTablesAmong(db, this.ignore, (model) => tableNameOf(dialect, model));
    return Object.values(db.models).flatMap((model) => {
      const name = tableNameOf(dialect, model);
      const isIgnored = selectsName(this.ignore, name, modelTables);
      return isIgnored || tableOf(dialect, catalogue, model) ? [] : [{ label: name.name }];
    });
  }

  private warnOfOverlookedTables(): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    warn(
      'MISSING_PRIVILEGE',
      'This role has rights to single tables, and the server does not list any others to it, so a change to those goes unseen. Grant SELECT on the whole database.',
    );
  }
}
