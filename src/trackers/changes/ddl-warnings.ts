import { messageOf, TidyError, warn } from '../../errors';
import type { Call } from '../../instance/pipeline';
import { insertClauses } from '../../sql/clauses';
import { CopiedRows } from '../../sql/copied-rows';
import { scanTokens } from '../../sql/scan-code';
import { Rebuilds, schemaChanges, TemporaryTables } from '../../sql/schema-changes';
import { codeOf } from '../../sql/statement-code';
import {
  isFindOrCreate,
  isWrite,
  type Statement,
  type TableName,
  textOf,
  verbOf,
} from '../../sql/statements';
import { debug } from '../../support/debug';
import { RoutineCache } from '../routine-cache';
import { mustAskAfterwards } from '../when-to-ask';

/** An `INSERT … SELECT`, and the last layer that was sealed before it. */
interface Copy {
  table: string;
  after: number;
}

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
  private routines: RoutineCache | undefined;
  private hasWritten = false;
  private statements: string[] = [];
  private readonly temporary = new TemporaryTables();
  private readonly rebuilds = new Rebuilds();
  private readonly copies = new CopiedRows<Copy>();
  /** Copies whose source is gone. To undo them would delete the last of some existing data. */
  private orphans: Copy[] = [];

  /** Whether the call only changes rows, and copies none from another table. It then needs no {@link before}. */
  passes({ statements }: Call): boolean {
    const isPlain = statements.every(
      (statement) => isWrite(statement) && (statement.kind !== 'insert' || insertClauses(statement).rows),
    );
    this.hasWritten ||= isPlain;
    return isPlain;
  }

  /** Call the result once the statements have succeeded. */
  async before(call: Call, sealed: number): Promise<() => Promise<void>> {
    const noted: Statement[] = [];
    const asksLater = mustAskAfterwards(call.statements);
    this.hasWritten ||= call.statements.some(isWrite);
    for (const statement of call.statements) {
      if (statement.kind === 'ddl') this.routines?.invalidate();
      if (!asksLater && (await this.hidesDdl(statement, call))) noted.push(statement);
      if (statement.kind !== 'ddl' || this.temporary.follow(statement)) continue;
      const changes = schemaChanges(statement).filter(({ action }) => action !== 'create');
      let matters = this.hasWritten && !/\bIF NOT EXISTS\b/i.test(statement.sql);
      for (const { table } of changes) matters ||= await holdsRows(call, table);
      if (matters) noted.push(statement);
    }
    return async () => {
      for (const statement of call.statements.filter((one) => !this.rebuilds.isCopy(one))) {
        const copy = { table: statement.table?.name ?? '', after: sealed };
        this.orphans.push(...this.copies.follow(statement, copy).flatMap(({ notes }) => notes));
      }
      for (const statement of asksLater ? call.statements : [])
        if (await this.hidesDdl(statement, call)) noted.push(statement);
      this.statements.push(...noted.map((statement) => textOf(statement).slice(0, 80)));
    };
  }

  /** A block or function that writes, and also makes a table or turns triggers off, does so with no trigger of ours in place. */
  private async hidesDdl(statement: Statement, { session }: Call): Promise<boolean> {
    if (statement.kind !== 'other') return false;
    const routines = (this.routines ??= new RoutineCache(session.dialect));
    const scan = verbOf(statement) === 'CALL' ? scanTokens(statement, statement.tokens) : codeOf(statement);
    if (!isFindOrCreate(statement)) await routines.refresh(session, routines.freshnessFor(scan));
    const used = routines.finder.usedBy(scan);
    if (used.length === 0 && verbOf(statement) !== 'DO') return false;
    const code = [textOf(statement), ...routines.finder.reachedFrom(used).map(({ body }) => body)].join();
    return (
      /\b(CREATE\s+(UNLOGGED\s+)?TABLE|DISABLE\s+TRIGGER)\b/i.test(code) &&
      /\b(INSERT\s+INTO|DELETE\s+FROM|AS\s+SELECT|UPDATE\s+\S+\s+SET)\b/i.test(code)
    );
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
    const more = this.statements.length > 1 ? ` and ${this.statements.length - 1} more` : '';
    if (first)
      warn(
        'CANNOT_UNDO',
        `clean() does not undo DDL, nor bring back the data that it dropped: ${first}${more}.`,
      );
    this.statements = [];
    this.routines?.nextTest();
  }
}
