import type { Catalogue } from '../../schema/catalogue';
import type { Table } from '../../schema/table';
import type { Session } from '../../session/session';
import type { IgnoreList } from '../ignore-list';
import type { Layer } from './records';
import type { Finding, Reports } from './reports';

/** One `trackCreated` tracker, as the recorder sees it. */
export interface Subscriber {
  ignore: IgnoreList;
  reports: Record<Finding['code'], Reports>;
  /** Searches that could not be made when their statements ran. The next clean makes them. */
  putOff: Set<(session: Session) => Promise<Finding[]>>;
  /** The layers that a row created by the running code belongs to. */
  layers(): Layer[];
  /** An insert is on its way to the table, and will use up ids whatever becomes of it. */
  beforeInsert(table: Table): void;
}

/** The `trackCreated` trackers of one instance. Each hears only of the tables that it does not ignore. */
export class Subscribers {
  constructor(readonly all: readonly Subscriber[]) {}

  of(catalogue: Catalogue | undefined, table: Table): Subscriber[] {
    return this.all.filter(({ ignore }) => !catalogue || !ignore.has(catalogue, table));
  }

  /** Also for what the catalogue does not list. */
  ofName(catalogue: Catalogue | undefined, name: string): Subscriber[] {
    const table = catalogue?.named(name);
    return table ? this.of(catalogue, table) : this.all.filter(({ ignore }) => !ignore.hasName({ name }));
  }
}
