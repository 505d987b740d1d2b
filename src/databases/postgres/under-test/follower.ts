import type {
  AppQuery,
  ScriptRunner,
  SettingAccess,
  SideEffects,
  TransactionFollower,
} from '../../../contracts/under-test';
import type { Result } from '../../../sequelize/driver';
import { selectValues } from '../../../session/select-exact';
import { isWrite, verbOf, type Statement } from '../../../sql/statements';
import { codeIn } from '../../../sql/walk-code';
import { text } from '../values';
import { closingCursor, PostgresCommit } from './commit';
import { advisoryLocks, preparedStatements } from './leftovers';
import { readSessionCode, TOUCHES_SESSION } from './session-code';
import { completeSurvey, SURVEY, type SurveyRow } from './survey';

// Local, so that a pooler passes neither on. The second came with PostgreSQL 17.
const LIFT_TIMEOUTS = `SELECT set_config('idle_in_transaction_session_timeout', '0', true),
  CASE WHEN current_setting('transaction_timeout', true) <> '0' THEN set_config('transaction_timeout', '0', true) END`;
const MAY_SET_TIMEOUTS = /^(idle_in_transaction_session_timeout|transaction_timeout|all)$/;

const touchesSession = new RegExp(TOUCHES_SESSION, 'i');

const mayOutdateSurvey = (statement: Statement): boolean =>
  verbOf(statement) === 'CALL' ||
  ((statement.kind === 'ddl' || verbOf(statement) === 'DO') &&
    /DEFERR|FUNCTION|PROCEDURE|EXTENSION|VIEW|POLICY/i.test(statement.sql));

export class PostgresFollower implements TransactionFollower {
  readonly commit: PostgresCommit;
  readonly settings: SettingAccess;
  /** Those that touch the session, by their code. One that a test drops comes back with the rollback, so it stays. */
  private readonly routines = new Map<string, SurveyRow>();

  /** Those that cannot be read without calling a volatile function of the app's. */
  private readonly relations = new Map<string, SurveyRow>();

  constructor(private readonly session: ScriptRunner) {
    this.commit = new PostgresCommit(session);
    this.settings = {
      areRolledBack: true,
      async read(names) {
        const values = await selectValues(
          session,
          names.map((name) => `current_setting(${text(name)}, true)`),
        );
        return new Map(names.map((name, index) => [name, values[index] ?? null]));
      },
      write: (settings) =>
        session.script(
          [...settings].map(
            ([name, value]) =>
              `SELECT set_config(${text(name)}, ${value === null ? 'NULL' : text(value)}, true)`,
          ),
        ),
    };
  }

  async begin(following: string[]): Promise<void> {
    const opening = this.session.isVirtual ? ['BEGIN'] : ['BEGIN', LIFT_TIMEOUTS];
    const results = await this.session.results([...opening, SURVEY, ...following].join(';\n'));
    await this.takeSurvey(results[opening.length]);
  }

  private async takeSurvey(result: Result | undefined): Promise<void> {
    for (const row of await completeSurvey(this.session, result)) {
      if (row.kind === 'relation') this.relations.set(row.name, row);
      else if (row.kind !== 'constraint') this.routines.set(`${row.name} ${row.body}`, row);
      this.commit.mayDefer ||= row.kind === 'constraint';
      this.commit.hasImmediateOnes ||= row.kind === 'constraint' && row.name === 'false';
    }
  }

  readRunsCode(statement: Statement): boolean {
    for (const relation of this.relations.values()) if (isNamedIn([statement], relation)) return true;
    return false;
  }

  /** A statement that is there to call something may reach any routine. A write reaches triggers, and what it names. */
  private routinesReachedBy(statements: Statement[]): SurveyRow[] {
    if (this.routines.size === 0) return [];
    const callsAny = statements.some(
      (statement) =>
        (statement.kind === 'other' && /^(SELECT|CALL|DO|EXECUTE|CREATE)$/.test(verbOf(statement))) ||
        this.readRunsCode(statement),
    );
    const writes = statements.some(isWrite);
    return [...this.routines.values()].filter(
      (routine) => callsAny || (writes && (routine.kind === 'trigger' || isNamedIn(statements, routine))),
    );
  }

  async sideEffectsOf({ request, statements }: AppQuery): Promise<SideEffects> {
    const { session } = this;
    const routines = this.routinesReachedBy(statements);
    if (routines.length === 0 && statements.every(isWrite) && !touchesSession.test(request.sql)) return {};
    const own = readSessionCode(
      // The tokens of a statement leave out its WITH clause.
      statements.map((statement) => ({
        passage: statement.hasWith ? codeIn(statement.sql, statement.syntax) : statement,
        isProgram: verbOf(statement) === 'DO',
      })),
      request.parameters,
    );
    const hidden = routines.map((routine) => ({
      routine,
      code: readSessionCode([{ passage: codeIn(routine.body, 'postgres'), isProgram: true }]),
    }));
    const all = [own, ...hidden.map(({ code }) => code)];
    const localSettings = all.flatMap((code) => code.localSettings);
    const isUnknown =
      own.hasUnknownSetting ||
      hidden.some(({ routine, code }) => code.hasUnknownSetting && isNamedIn(statements, routine));
    const setsTimeout = [...localSettings, ...own.sessionSettings].some((name) =>
      MAY_SET_TIMEOUTS.test(name),
    );
    const hiddenTables = await this.commit.absent(hidden.flatMap(({ code }) => code.temporaryTables));
    return {
      localSettings: localSettings.filter((name) => !MAY_SET_TIMEOUTS.test(name)),
      overrules: (name) =>
        own.sessionSettings.includes(name) ||
        (own.sessionSettings.includes('all') && !/^(role|session_authorization)$/.test(name)),
      onCommit: [
        ...statements.flatMap(closingCursor),
        ...this.commit.noteTables([...hiddenTables, ...own.temporaryTables]),
      ],
      leftovers: [
        ...(all.some((code) => code.takesAdvisoryLock) ? [advisoryLocks(session)] : []),
        ...(all.some((code) => code.prepares) ? [preparedStatements(session)] : []),
      ],
      differences: isUnknown
        ? [
            `"${request.sql.slice(0, 60)}" makes a local setting whose name is worked out at run time. It lasts until the test ends, not until the app commits. Pass the name as a constant or a bind parameter.`,
          ]
        : [],
      afterwards: async () => {
        if (setsTimeout && !session.isVirtual) await session.run(LIFT_TIMEOUTS);
        if (statements.some(mayOutdateSurvey)) await this.takeSurvey(await session.run(SURVEY));
      },
    };
  }
}

const isNamedIn = ([first]: Statement[], { name }: SurveyRow): boolean =>
  first?.sql.toLowerCase().includes(name.toLowerCase()) === true;
