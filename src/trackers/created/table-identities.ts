import type { Call } from '../../instance/pipeline';
import type { Table } from '../../schema/table';
import type { Records, TableRecords } from './records';

/** Keeps up with which reading of each table the recorded rows are known to be in. */
export class TableIdentities {
  constructor(
    private readonly call: Pick<Call, 'session' | 'transactions' | 'catalogues'>,
    private readonly records: Records,
  ) {}

  accept(known: TableRecords, table: Table): void {
    const { seenAs } = known;
    known.seenAs = table;
    this.call.transactions.onRollback(this.call.session.connection, { run: () => (known.seenAs = seenAs) });
  }

  /** The tables with records that have been read anew since. */
  async changed(): Promise<[TableRecords, Table][]> {
    const { nonEmpty } = this.records;
    const catalogue = nonEmpty.length > 0 ? await this.call.catalogues.fresh(this.call.session) : undefined;
    return nonEmpty.flatMap((known): [TableRecords, Table][] => {
      const table = catalogue && known.locate(catalogue);
      return table && table !== known.seenAs && this.records.ofTable(table) === known ? [[known, table]] : [];
    });
  }

  /** Call after DDL of the instance's own, once the records have followed it. */
  async acceptAll(): Promise<void> {
    for (const [known, table] of await this.changed()) this.accept(known, table);
  }
}
