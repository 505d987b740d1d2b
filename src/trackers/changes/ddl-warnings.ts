import { messageOf, TidyError, warn } from '../../errors';
import type { Call } from '../../instance/pipeline';
import type { Session } from '../../session/session';
import { insertClauses } from '../../sql/clauses';
import { CopiedRows } from '../../sql/copied-rows';
import { Rebuilds, schemaChanges, TemporaryTables } from '../../sql/schema-changes';
import { isWrite, type Statement, type TableName, textOf } from '../../sql/statements';
import { debug } from '../../support/debug';
import { type Foreseen, HiddenDdl } from './hidden-ddl';

/** An `INSERT … SELECT`, and the last layer that was sealed before it. */
interface Copy {
  table: string;
  after: number;
}

const excerptOf = (statement: Statement): string => textOf(statement).slice(0, 80);

async function holdsRows({ session }: Call, { schema, name }: TableName): Promise<boolean> {
  const { dialect } = session;
  const sql = `SELECT 1 FROM ${schema === undefined ? '' : `${dialect.values.quote(schema)}.`}${dialect.values.quote(name)} LIMIT 1`;
  // The table need not exist.
  const rows = await dialect.transactions
    .probe(session, () => session.rows(sql))
    .catch((error: unknown) => {
      debug('took %s for empty: %s', name, messageOf(error));
      return [];
    });
  return rows.length > 0;
}

/** DDL is not undone. Setting up empty tables before the first write is expected; of any other DDL the next clean speaks. */
export class DdlWarnings {
  private readonly hidden = new HiddenDdl();
  private hasWritten = false;
  private readonly statements = new Set<string>();
  private readonly temporary = new TemporaryTables();
  private readonly rebuilds = new Rebuilds();
  private readonly copies = new CopiedRows<Copy>();
  /** Copies whose source is gone. To undo them would delete the last of some existing data. */
  private orphans: Copy[] = [];

  /** Whether the call only changes rows, and copies none from another table. It then needs none of the calls around it. */
  passes({ statements }: Call): boolean {
    const isPlain = statements.every(
      (statement) => isWrite(statement) && (statement.kind !== 'insert' || insertClauses(statement).rows),
    );
    this.hasWritten ||= isPlain;
    return isPlain;
  }

  async before(call: Call): Promise<Foreseen> {
    const foreseen = await this.hidden.find(call);
    this.hasWritten ||= call.statements.some(isWrite);
    for (const statement of call.statements) {
      if (statement.kind !== 'ddl' || this.temporary.follow(statement)) continue;
      const changes = schemaChanges(statement).filter(({ action }) => action !== 'create');
      let matters = this.hasWritten && !/\bIF NOT EXISTS\b/i.test(statement.sql);
      for (const { table } of changes) matters ||= await holdsRows(call, table);
      if (matters) foreseen.toWarnOf.push(statement);
    }
    return foreseen;
  }

  /** Call once the statements have run, or may have in part, with what {@link before} has found. */
  after(call: Call, { toWarnOf }: Foreseen): void {
    for (const statement of toWarnOf) this.statements.add(excerptOf(statement));
    this.hidden.follow(call);
  }

  /** Call once the statements have succeeded. */
  followCopies({ statements }: Call, sealed: number): void {
    for (const statement of statements.filter((one) => !this.rebuilds.isCopy(one))) {
      const copy = { table: statement.table?.name ?? '', after: sealed };
      this.orphans.push(...this.copies.follow(statement, copy).flatMap(({ notes }) => notes));
    }
  }

  /** Call at each clean, before {@link report}. */
  async lookBack(session: Session): Promise<void> {
    for (const statement of await this.hidden.findPutOff(session)) this.statements.add(excerptOf(statement));
  }

  /** Throws if the layers after this one cannot be undone. */
  check(after: number): void {
    const orphan = this.orphans.find((copy) => copy.after >= after);
    if (!orphan) return;
    throw new TidyError(
      'CANNOT_UNDO',
      `The rows of "${orphan.table}" were copied from a table that was then dropped or renamed, and DDL is not undone. ` +
        'Nothing was restored. Call forget() to go on from the present state.',
    );
  }

  /** The layers after this one are no more. */
  forget(after: number): void {
    this.orphans = this.orphans.filter((copy) => copy.after < after);
    this.copies.retain((copy) => copy.after < after);
  }

  report(): void {
    const [first] = this.statements;
    const more = this.statements.size > 1 ? ` and ${this.statements.size - 1} more` : '';
    if (first)
      warn(
        'CANNOT_UNDO',
        `clean() does not undo DDL, nor bring back the data that it dropped: ${first}${more}.`,
      );
    this.statements.clear();
    this.hidden.nextTest();
  }
}
