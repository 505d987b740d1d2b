import type { Call } from '../../instance/pipeline';
import type { Session } from '../../session/session';
import { type CodeScan, scanTokens } from '../../sql/scan-code';
import { codeOf } from '../../sql/statement-code';
import { isFindOrCreate, type Statement, textOf, verbOf } from '../../sql/statements';
import { RoutineCache } from '../routine-cache';
import { callsOfDefined, definesAndRuns, mayAskBefore } from '../when-to-ask';

const scanOf = (statement: Statement): CodeScan =>
  verbOf(statement) === 'CALL' ? scanTokens(statement, statement.tokens) : codeOf(statement);

/** Code that writes, and also makes a table or turns triggers off, does so with no trigger of ours in place. */
const escapesJournal = (code: string): boolean =>
  /\b(CREATE\s+(UNLOGGED\s+)?TABLE|DISABLE\s+TRIGGER)\b/i.test(code) &&
  /\b(INSERT\s+INTO|DELETE\s+FROM|AS\s+SELECT|UPDATE\s+\S+\s+SET)\b/i.test(code);

/** Finds the statements whose blocks and functions write past the journal. */
export class HiddenDdl {
  private routines: RoutineCache | undefined;
  private readonly putOff = new Set<Statement>();

  /** The statements that run such code, as far as that can be told before they are sent. */
  async find({ statements, session }: Call): Promise<Statement[]> {
    const mayAsk = mayAskBefore(statements);
    const found: Statement[] = [];
    for (const [at, statement] of statements.entries()) {
      // A function that the text makes and calls may be gone before it can be read.
      const isHidden =
        statement.kind === 'other'
          ? await this.isHiddenIn(statement, session, mayAsk)
          : statement.kind === 'ddl' &&
            escapesJournal(textOf(statement)) &&
            callsOfDefined(statement, statements.slice(at + 1)).length > 0;
      if (isHidden) found.push(statement);
    }
    return found;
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
      if (await this.isHiddenIn(statement, session, true)) found.push(statement);
      this.putOff.delete(statement);
    }
    return found;
  }

  private async isHiddenIn(statement: Statement, session: Session, mayAsk: boolean): Promise<boolean> {
    const routines = (this.routines ??= new RoutineCache(session.dialect));
    const scan = scanOf(statement);
    if (mayAsk && !isFindOrCreate(statement)) await routines.refresh(session, routines.freshnessFor(scan));
    const used = routines.finder.usedBy(scan);
    if (used.length === 0 && verbOf(statement) !== 'DO') return false;
    return escapesJournal(
      [textOf(statement), ...routines.finder.reachedFrom(used).map(({ body }) => body)].join(),
    );
  }

  nextTest(): void {
    this.routines?.nextTest();
  }
}
