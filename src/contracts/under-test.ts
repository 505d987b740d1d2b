import type { Request, Response, Result } from '../sequelize/driver';
import type { Statement } from '../sql/statements';
import type { SqlRunner } from './sql-runner';

/** What the app sent in one go. */
export interface AppQuery {
  request: Request;
  statements: Statement[];
}

/** Values by the name of their setting, in the order in which they were set. */
export type Settings = ReadonlyMap<string, string | null>;

/** Something on the connection that no rollback takes back. */
export interface Leftover {
  /** Says what it is, and is the same for the same thing. */
  name: string;
  /** Runs before the query, and returns the statements that put things back. Missing where only a new connection does. */
  save?: () => Promise<string[]> | string[];
  /** A temporary table. */
  holdsRows?: boolean;
}

/** What a query may do besides changing rows and tables. */
export interface SideEffects {
  /** Settings that it may change until its transaction ends. */
  localSettings?: string[];
  /** Settings that it changes for good, which overrules a local value. */
  overrules?: (setting: string) => boolean;
  /** Statements that do what the commit of its transaction would. */
  onCommit?: string[];
  leftovers?: Leftover[];
  /** Ways in which it will not behave as in production, as whole sentences. */
  differences?: string[];
  /** Runs once it has succeeded. */
  afterwards?: () => Promise<void>;
}

/** Follows one test's transaction on its connection. */
export interface TransactionFollower {
  /** Begins the transaction, so that no time limit of the server's ends it, and then sends `following`. */
  begin(following: string[]): Promise<Leftover[] | void>;
  /** Once it has begun: whether a read sets off a function, through a view or a policy, and so may write. */
  readRunsCode?(statement: Statement): Promise<boolean> | boolean;
  /** Is shown each query that is not a plain read, before it is sent. */
  sideEffectsOf(query: AppQuery): Promise<SideEffects>;
  /** Missing where nothing waits for a commit. */
  commit?: CommitSteps;
  /** Missing where no setting is local to a transaction. */
  settings?: SettingAccess;
  /** After a rollback to a savepoint: the app's own, or the cleaner's, which takes back the app's commits too. */
  rolledBack?(by: 'app' | 'cleaner'): void;
}

/** What a commit does, apart from making writes last. */
export interface CommitSteps {
  /** Whether a constraint may be waiting to be checked. */
  readonly mayDefer: boolean;
  /** What the app has deferred may stay so through a rollback, until the next check. */
  readonly modesOutlastRollback: boolean;
  /** Throws what a commit would throw. Otherwise constraints are then deferred as in a new transaction. */
  checkConstraints(): Promise<void>;
  /** To be sent with every commit. */
  readonly statements: string[];
}

export interface SettingAccess {
  /** Whether a rollback to a savepoint takes a change back. */
  areRolledBack: boolean;
  read(names: string[]): Promise<Settings>;
  write(settings: Settings): Promise<unknown>;
}

export interface ScriptRunner extends SqlRunner {
  /** One for each statement of the text. */
  results(sql: string): Promise<Result[]>;
}

/** How the app's statements fare inside the one transaction around a test. */
export interface UnderTest {
  follow(session: ScriptRunner): TransactionFollower;
  /** Whether it is not known to leave the transaction standing, so that the server has to be asked. */
  mayEndTransaction(query: AppQuery): boolean;
  /** It ends a transaction for someone else to commit. */
  preparesCommit?(statement: Statement): boolean;
  /** Whether the answer itself shows that the transaction has ended. */
  showsEnd?(response: Response): boolean;
  /** Whether the database refused a statement only because a transaction is open. */
  needsNoTransaction(error: unknown): boolean;
  /** It may need to run outside a transaction, and changes nothing there that a later test could trip over. */
  isMaintenance(statement: Statement): boolean;
  /** Asks whether a rollback would lose anything. */
  holdsWrites?(session: SqlRunner): Promise<boolean>;
  /** The same work in a form that can run in a transaction, for a statement that cannot. */
  transactionalForm?(statement: Statement): string | undefined;
  /** For a statement with which a pool's hook readies a connection, and which would end the transaction: the rest of its work. */
  formInHook?(statement: Statement): string | undefined;
  /** Whether one that passes for a read changes the session after all. */
  readHasEffect?(statement: Statement): boolean;
  /** It configures the session, and can be sent again with no harm. */
  isSetting(statement: Statement): boolean;
  /** All that it does stays through a rollback. */
  survivesRollback(statement: Statement): boolean;
  /** Follows the cleaner's rollback, and makes the session forget what it knew of the rows. */
  forgetRows?: string;
  /** Given the answer to a rollback: whether the server says that it left rows. */
  leftRows?(session: SqlRunner, rollback: Response): Promise<boolean>;
}
