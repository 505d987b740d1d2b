import type { SqlRunner } from '../../../contracts/sql-runner';
import type { AppQuery, Leftover, SideEffects, TransactionFollower } from '../../../contracts/under-test';
import type { Connection } from '../../../sequelize/internals';
import { isWrite, verbOf, type Statement } from '../../../sql/statements';
import { codeIn } from '../../../sql/walk-code';
import { lastInsertId, leftoversOf } from './leftovers';
import { StoredCode } from './stored-code';

/** MariaDB's limits on an idle transaction that are set on a connection, in seconds. */
const idleTimeouts = new WeakMap<Connection, [string, number][]>();

async function readIdleTimeouts(session: SqlRunner): Promise<[string, number][]> {
  const rows = await session.rows<{ Variable_name: string; Value: string }>(
    "SHOW SESSION VARIABLES LIKE 'idle%transaction_timeout'",
  );
  return rows.flatMap((row) => (Number(row.Value) > 0 ? [[row.Variable_name, Number(row.Value)]] : []));
}

export class MysqlFollower implements TransactionFollower {
  private readonly storedCode: StoredCode;

  constructor(private readonly session: SqlRunner) {
    this.storedCode = new StoredCode(session);
  }

  async begin(following: string[]): Promise<Leftover[]> {
    const { session } = this;
    const timeouts = session.isVirtual
      ? []
      : (idleTimeouts.get(session.connection) ?? (await readIdleTimeouts(session)));
    idleTimeouts.set(session.connection, timeouts);
    await session.script([...timeouts.map(([name]) => `SET SESSION ${name} = 0`), 'BEGIN', ...following]);
    return timeouts.map(([name, seconds]) => ({
      name: `the setting ${name}`,
      save: () => [`SET SESSION ${name} = ${seconds}`],
    }));
  }

  rolledBack(by: 'app' | 'cleaner'): void {
    if (by === 'cleaner') this.storedCode.doubt();
  }

  async readRunsCode(statement: Statement): Promise<boolean> {
    return (await this.storedCode.reachedBy(statement)).some(({ kind }) => kind === 'function');
  }

  async sideEffectsOf({ request: { sql }, statements }: AppQuery): Promise<SideEffects> {
    const { session, storedCode } = this;
    // This package puts back its own settings.
    if (sql.includes('@tidy_')) return {};
    const isPlain = statements.every(isWrite) && !/:=|GET_LOCK/i.test(sql);
    const leftovers = isPlain ? [] : statements.flatMap((statement) => leftoversOf(session, statement));
    for (const statement of statements) leftovers.push(...(await this.hiddenLeftovers(statement)));
    if (statements.some(isWrite) || /LAST_INSERT_ID|\bCALL\b/i.test(sql))
      leftovers.push(lastInsertId(session));
    const switches = statements.some((statement) => verbOf(statement) === 'USE');
    return { leftovers, ...(switches && { afterwards: () => Promise.resolve(storedCode.doubt()) }) };
  }

  private async hiddenLeftovers(statement: Statement): Promise<Leftover[]> {
    const reached = await this.storedCode.reachedBy(statement);
    const unknown = [{ name: 'whatever a routine has left' }];
    if (reached.length === 0) return verbOf(statement) === 'CALL' ? unknown : [];
    return reached.flatMap(({ body }) =>
      body === undefined ? unknown : leftoversOf(this.session, codeIn(body, statement.syntax), true),
    );
  }
}
