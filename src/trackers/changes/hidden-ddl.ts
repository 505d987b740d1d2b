import type { Call } from '../../instance/pipeline';
import type { Session } from '../../session/session';
import { makesTable } from '../../sql/create-table';
import { type CodeScan, scanTokens } from '../../sql/scan-code';
import { codeOf } from '../../sql/statement-code';
import { isFindOrCreate, type Statement, textOf, verbOf } from '../../sql/statements';
import { RoutineCache } from '../routine-cache';
import { callsOfDefined, definesAndRuns, mayAskBefore } from '../when-to-ask';

const scanOf = (statement: Statement): CodeScan =>
  verbOf(statement) === 'CALL' ? scanTokens(statement, statement.tokens) : codeOf(statement);

/** Code that makes a table and writes does so with no trigger of ours in place. */
const escapesJournal = (code: string): boolean =>
  makesTable(code) && /\b(INSERT\s+INTO|DELETE\s+FROM|AS\s+SELECT|UPDATE\s+\S+\s+SET)\b/i.test(code);

/** What is known of a call before it is sent. */
export interface Foreseen {
  /** The statements to warn of, should they run. */
  toWarnOf: Statement[];
  /** The blocks and routines that each statement runs. Undefined if no query of ours may go before it. */
  calledCode: string[] | undefined;
}

/** Finds the statements whose blocks and functions write past the journal. */
export class HiddenDdl {
  private routines: RoutineCache | undefined;
  private readonly putOff = new Set<Statement>();

  /** As far as can be told before the statements are sent. */
  async find({ statements, session }: Call): Promise<Foreseen> {
    const mayAsk = mayAskBefore(statements);
    const toWarnOf: Statement[] = [];
    const called: string[] = [];
    for (const [at, statement] of statements.entries()) {
      // A function that the text makes and calls may be gone before it can be read.
      const isCalled =
        statement.kind === 'ddl' && callsOfDefined(statement, statements.slice(at + 1)).length > 0;
      const defined = isCalled ? textOf(statement) : '';
      const code = statement.kind === 'other' ? await this.codeRunBy(statement, session, mayAsk) : defined;
      if (escapesJournal(code)) toWarnOf.push(statement);
      called.push(code);
    }
    return { toWarnOf, calledCode: mayAsk ? called : undefined };
  }

  /** Call once the statements have run. */
  follow({ statements }: Call): void {
    const isInDoubt = !mayAskBefore(statements) || definesAndRuns(statements);
    for (const statement of statements) {
      if (statement.kind === 'ddl') this.routines?.invalidate();
      else if (isInDoubt && statement.kind === 'other') this.putOff.add(statement);
    }
  }

  /** For the clean: those that {@link find} could not tell. */
  async findPutOff(session: Session): Promise<Statement[]> {
    const found: Statement[] = [];
    for (const statement of this.putOff) {
      if (escapesJournal(await this.codeRunBy(statement, session, true))) found.push(statement);
      this.putOff.delete(statement);
    }
    return found;
  }

  /** Empty for a statement that is no block, and calls none of the app's routines. */
  private async codeRunBy(statement: Statement, session: Session, mayAsk: boolean): Promise<string> {
    const routines = (this.routines ??= new RoutineCache(session.dialect));
    const scan = scanOf(statement);
    if (mayAsk && !isFindOrCreate(statement)) await routines.refresh(session, routines.freshnessFor(scan));
    const used = routines.finder.usedBy(scan);
    if (used.length === 0 && verbOf(statement) !== 'DO') return '';
    return [textOf(statement), ...routines.finder.reachedFrom(used).map(({ body }) => body)].join();
  }

  nextTest(): void {
    this.routines?.nextTest();
  }
}
