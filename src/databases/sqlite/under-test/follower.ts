import type { SqlRunner } from '../../../contracts/sql-runner';
import type {
  AppQuery,
  Leftover,
  SettingAccess,
  SideEffects,
  TransactionFollower,
} from '../../../contracts/under-test';
import { verbOf, type Statement } from '../../../sql/statements';
import { identifier } from '../../../sql/tokens';
import { getOrCreate } from '../../../support/collections';
import { quote } from '../values';
import { SqliteCommit } from './commit';
import { mayMeetForeignKey } from './key-effects';
import { CONNECTION_PRAGMAS, isOn, type Pragma, pragmaOf } from './pragmas';

const DEFER = 'defer_foreign_keys';
const KEYS_UNCHANGED =
  "PRAGMA foreign_keys has no effect inside a test's transaction, so foreign keys are enforced as they were before it. Send it before the tracker starts, or use trackChanges.";

export class SqliteFollower implements TransactionFollower {
  readonly commit: SqliteCommit;
  readonly settings: SettingAccess;
  /** What takes back each `ATTACH`. There is no `DETACH IF EXISTS`, so the list is empty while there is nothing to detach. */
  private readonly detaching = new Map<string, string[]>();

  constructor(private readonly session: SqlRunner) {
    this.commit = new SqliteCommit(session);
    this.settings = {
      areRolledBack: false,
      read: async () => new Map([[DEFER, String(await session.value(`PRAGMA ${DEFER}`))]]),
      write: (settings) => session.run(`PRAGMA ${DEFER} = ${Number(settings.get(DEFER))}`),
    };
  }

  begin(following: string[]): Promise<void> {
    return this.session.script(['BEGIN', ...following]);
  }

  rolledBack(by: 'app' | 'cleaner'): void {
    this.commit.rolledBack(by);
  }

  async sideEffectsOf({ statements: [statement] }: AppQuery): Promise<SideEffects> {
    const pragma = statement && pragmaOf(statement);
    await this.commit.prepare(pragma?.name === DEFER && isOn(pragma));
    if (pragma) return this.effectsOfPragma(pragma);
    const differences = statement && (await this.meetsUnwantedKey(statement)) ? [KEYS_UNCHANGED] : [];
    if (statement?.kind === 'ddl') return { differences, afterwards: () => this.commit.readTables() };
    const verb = statement && verbOf(statement);
    if (verb !== 'ATTACH' && verb !== 'DETACH') return { differences };
    return this.effectsOnAttachment(verb, identifier(statement?.tokens.at(-1), 'sqlite').toLowerCase());
  }

  private async areKeysEnforced(): Promise<boolean> {
    return Boolean(await this.session.value('PRAGMA foreign_keys'));
  }

  /** Sequelize turns keys off to drop or empty tables, which mostly comes to the same with them on. */
  private async meetsUnwantedKey(statement: Statement): Promise<boolean> {
    return (
      this.commit.isTurnedOff && (await this.areKeysEnforced()) && mayMeetForeignKey(this.session, statement)
    );
  }

  private async effectsOnAttachment(verb: 'ATTACH' | 'DETACH', name: string): Promise<SideEffects> {
    const undoing = getOrCreate(this.detaching, name, (): string[] => []);
    const follow = async (): Promise<void> => {
      const databases = await this.session.rows<{ name: string }>('PRAGMA database_list');
      const isAttached = databases.some((database) => database.name.toLowerCase() === name);
      undoing.splice(0, 1, ...(isAttached ? [`DETACH ${quote(name)}`] : []));
    };
    await follow();
    // With a name that is taken, ATTACH will fail, and that database is not the test's to detach.
    const attaches = verb === 'ATTACH' && undoing.length === 0;
    return {
      leftovers: attaches ? [{ name: `the attached database ${quote(name)}`, save: () => undoing }] : [],
      afterwards: follow,
    };
  }

  private async effectsOfPragma(pragma: Pragma): Promise<SideEffects> {
    if (pragma.value === undefined) return {};
    // Turning it off drops the count of violations.
    if (pragma.name === DEFER && !isOn(pragma)) this.commit.forgetCounts();
    if (pragma.name === DEFER) return { localSettings: [DEFER] };
    if (CONNECTION_PRAGMAS.has(pragma.name)) return { leftovers: [this.earlierValue(pragma)] };
    if (pragma.name !== 'foreign_keys') return {};
    this.commit.isTurnedOff = !isOn(pragma);
    this.commit.forgetCounts();
    return isOn(pragma) && !(await this.areKeysEnforced()) ? { differences: [KEYS_UNCHANGED] } : {};
  }

  private earlierValue({ name, sql }: Pragma): Leftover {
    // That one can only be set.
    const read = name === 'case_sensitive_like' ? "SELECT 'a' NOT LIKE 'A'" : `PRAGMA ${sql}`;
    return {
      name: `PRAGMA ${sql}`,
      save: async () => [`PRAGMA ${sql} = ${Number((await this.session.value(read)) ?? 0)}`],
    };
  }
}
