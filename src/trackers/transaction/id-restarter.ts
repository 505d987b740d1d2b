import type { TidyError } from '../../errors';
import type { InstanceState } from '../../instance/state';
import type { Table } from '../../schema/table';
import { withLockTimeout } from '../../session/transact';
import { unique } from '../../support/collections';
import { Deadline } from '../../support/clock';
import { listTables } from '../../support/list-names';
import { cleanFailed } from '../../tables/rights';
import { type RealTransaction, TransactionLost } from './real-transaction';
import { warnOnce } from './warn-once';
import { WrittenTables } from './written-tables';

/** The `restartIds` option. It works on the test's connection, which alone sees the rows of kept layers. */
export class IdRestarter {
  /** Counters that have moved, where the server names them. */
  private readonly counters = new Set<string>();
  /** Elsewhere, what was written. */
  private written: WrittenTables[] = [];
  /** Those that have to wait for the end of the transaction. */
  private waiting: Table[] = [];
  private failure: TidyError | undefined;

  constructor(
    private readonly instance: InstanceState,
    private readonly timeout: number,
  ) {}

  /** Before these writes are rolled back. */
  async note(real: RealTransaction, written: WrittenTables[]): Promise<void> {
    const { counters } = this.instance.dialect;
    if (!counters.drawnFrom) return void this.written.push(...written);
    if (!real.hasBegun) return;
    try {
      const names = await real.run(false, async () => counters.drawnFrom?.(real.session));
      for (const name of names ?? []) this.counters.add(name);
    } catch (error) {
      // The rollback has to follow whatever happens here.
      this.failure = this.asFailure(error, []);
    }
  }

  /** After the rollback. With `keepsRows`, the transaction goes on and has something to lose. */
  async restart(real: RealTransaction, keepsRows: boolean): Promise<TidyError | undefined> {
    const { session } = real;
    const { dialect } = this.instance;
    const { failure } = this;
    this.failure = undefined;
    if (failure) return failure;
    let tables: Table[] = [];
    const work = async (): Promise<void> => {
      tables = await this.takeTables(real);
      if (tables.length === 0) return;
      if (keepsRows && dialect.counters.restartCommits) return this.postpone(tables);
      await withLockTimeout(session, new Deadline(this.timeout), () =>
        dialect.counters.restart(session, tables),
      );
    };
    if (this.counters.size + this.waiting.length === 0 && this.written.every(({ isEmpty }) => isEmpty))
      return void (this.written = []);
    try {
      await (keepsRows ? real.run(true, work) : real.outside(work));
      return undefined;
    } catch (error) {
      return this.asFailure(error, tables);
    }
  }

  private asFailure(error: unknown, tables: Table[]): TidyError {
    if (error instanceof TransactionLost) throw error;
    return cleanFailed(
      this.instance.dialect,
      error,
      `The test was rolled back, but the ids${tables.length > 0 ? ` of ${listTables(tables)}` : ''} were not restarted.`,
    );
  }

  private async takeTables({ session }: RealTransaction): Promise<Table[]> {
    const { instance } = this;
    const [counters, written, waiting] = [
      new Set(this.counters),
      this.written.splice(0),
      this.waiting.splice(0),
    ];
    this.counters.clear();
    const inserted = (await WrittenTables.resolve(written, instance, session)).flatMap(
      ({ table, isInsert }) => (isInsert ? table : []),
    );
    const catalogue =
      counters.size + waiting.length > 0 ? await instance.catalogues.fresh(session) : undefined;
    return unique([
      ...[...inserted, ...waiting].flatMap((table) => (catalogue ? (catalogue.find(table) ?? []) : table)),
      ...(catalogue?.tables ?? []).filter(({ columns }) =>
        columns.some(({ counter }) => counter && counters.has(counter)),
      ),
    ]).filter(({ columns }) => columns.some(({ counter }) => counter));
  }

  private postpone(tables: Table[]): void {
    this.waiting = tables;
    warnOnce(
      this.instance,
      'DIFFERS_FROM_PRODUCTION',
      'On MySQL, restartIds would commit the rows of a kept layer, so ids go on counting while one is kept. They are restarted once it is undone.',
    );
  }
}
