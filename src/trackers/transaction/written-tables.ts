import type { InstanceState } from '../../instance/state';
import type { HiddenWrite } from '../../schema/hidden-writes';
import type { Table } from '../../schema/table';
import type { Session } from '../../session/session';
import { type CodeScan, scanCode } from '../../sql/scan-code';
import { isWrite, labelOf, type Statement, textOf } from '../../sql/statements';
import { RoutineCache } from '../routine-cache';

/** The tables that statements have written to, as far as their text and the code that they set off tell. */
export class WrittenTables {
  private readonly writes = new Map<string, HiddenWrite>();
  /** Those that may call something. They are read only if someone asks. */
  private readonly others = new Set<Statement>();

  get isEmpty(): boolean {
    return this.writes.size + this.others.size === 0;
  }

  note(statement: Statement): void {
    const { kind, table } = statement;
    if (kind === 'other' || kind === 'read') this.others.add(statement);
    if (!table || !isWrite(statement)) return;
    const event = kind === 'update' || kind === 'delete' ? kind : 'insert';
    this.writes.set(`${event} ${labelOf(table)}`, { cause: '', name: table, event });
  }

  /** Each table that these may have written to, and whether by an insert. */
  static async resolve(
    all: WrittenTables[],
    { catalogues, dialect }: InstanceState,
    session: Session,
  ): Promise<{ table: Table; isInsert: boolean }[]> {
    const writes = all.flatMap((one) => [...one.writes.values()]);
    const scans = all
      .flatMap((one) => [...one.others])
      .map((one): CodeScan => scanCode(textOf(one), one.syntax));
    if (writes.length + scans.length === 0) return [];
    for (const { name } of writes) catalogues.include(name);
    const catalogue = await catalogues.fresh(session);
    const routines = new RoutineCache(dialect);
    const hasTriggers = writes.some(({ name }) => catalogue.likeliest(name)?.triggers.length);
    if (hasTriggers || scans.some(({ calls, relations }) => calls.length + relations.length > 0))
      await routines.refresh(session, 'now');
    const { finder } = routines;
    const inCode = scans.flatMap((scan): HiddenWrite[] => [
      ...scan.writes.map(({ table, event }) => ({ cause: '', name: table, event })),
      ...finder.usedBy(scan).flatMap((routine) => finder.inRoutine(routine)),
    ]);
    return finder
      .withConsequences([...writes, ...inCode], (name) => catalogue.likeliest(name))
      .flatMap(({ name, event }) => {
        const table = event && catalogue.likeliest(name);
        return table ? [{ table, isInsert: event === 'insert' }] : [];
      });
  }
}
