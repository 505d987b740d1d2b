import type { DatabaseServer, ServerAccess } from '../../../contracts/copies';
import { TidyError } from '../../../errors';
import { OWN_PREFIX } from '../../../schema/table';
import { restoring } from '../../../session/transact';
import { bestEffort } from '../../../support/best-effort';
import { SqlServer } from '../../shared/sql-server';
import { errorNumberOf } from '../errors';
import { quote, text } from '../values';
import { copyDatabase } from './copy-database';

/** MySQL has no comments on databases, and helpers drop every table that they find. So a procedure bears the mark. */
const MARK = `${OWN_PREFIX}_mark`;
const ACCESS_DENIED = 1044;
const A_YEAR = 31_536_000;

export class MysqlServer extends SqlServer implements DatabaseServer {
  static async open(access: ServerAccess): Promise<MysqlServer> {
    const connection = await access.connect(undefined);
    await connection.session.run(`SET wait_timeout = ${A_YEAR}, lock_wait_timeout = 60`);
    return new MysqlServer(access, connection);
  }

  /** Undefined if there is no such database. */
  private async collationOf(name: string): Promise<string | undefined> {
    return this.session.value(
      `SELECT DEFAULT_COLLATION_NAME FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = ${text(name)}`,
    );
  }

  async exists(name: string): Promise<boolean> {
    return (await this.collationOf(name)) !== undefined;
  }

  async list(): Promise<Map<string, string | undefined>> {
    const { session, access } = this;
    const databases = await session.rows<{ name: string }>(
      'SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA',
    );
    const marks = await session.rows<{ name: string; mark: string }>(
      `SELECT ROUTINE_SCHEMA AS name, ROUTINE_COMMENT AS mark FROM information_schema.ROUTINES WHERE ROUTINE_NAME = '${MARK}'`,
    );
    const byName = new Map(
      marks.map(({ name, mark }) => [name, Buffer.from(mark, 'base64').toString() || undefined]),
    );
    return new Map(
      databases
        .filter(({ name }) => name.startsWith(access.prefix))
        .map(({ name }) => [name, byName.get(name)]),
    );
  }

  async tryLock(name: string): Promise<boolean> {
    return Number(await this.session.value(`SELECT GET_LOCK(${text(name)}, 0)`)) === 1;
  }

  async unlock(name: string): Promise<void> {
    await this.session.run(`DO RELEASE_LOCK(${text(name)})`);
  }

  async create(name: string, mark: string, source?: string): Promise<void> {
    const { session, access } = this;
    const collation = await this.collationOf(source ?? access.configured);
    await session
      .run(`CREATE DATABASE ${quote(name)} ${collation ? `COLLATE ${quote(collation)}` : ''}`)
      .catch((error: unknown) => this.explainRefusal(error));
    await session
      .run(`CREATE PROCEDURE ${quote(name)}.${MARK}() COMMENT ${this.comment(mark)} BEGIN END`)
      .catch(async (error: unknown) => {
        // Made just now, and without its mark it could never be dropped.
        await bestEffort('drop an unmarked database', session.run(`DROP DATABASE ${quote(name)}`));
        await this.explainRefusal(error);
      });
    if (source === undefined) return;
    const filling = await access.connect(name);
    await restoring(
      () => filling.close(),
      () => copyDatabase(filling.session, source, name),
    );
  }

  /** Only a plain string may stand there. Without backslashes it reads the same under every `sql_mode`. */
  private comment(mark: string): string {
    return `'${Buffer.from(mark).toString('base64')}'`;
  }

  private async explainRefusal(error: unknown): Promise<never> {
    if (errorNumberOf(error) !== ACCESS_DENIED) throw error;
    const [, user = '', host = ''] =
      /^(.*)@(.*)$/.exec((await this.session.value('SELECT CURRENT_USER()')) ?? '') ?? [];
    const pattern = `${this.access.prefix.replace(/[_%]/g, '\\$&')}%`;
    throw new TidyError(
      'MISSING_PRIVILEGE',
      `Each worker needs a database of its own, and this user may not create databases. As an administrator, run: GRANT ALL ON ${quote(pattern)}.* TO ${quote(user)}@${quote(host)};`,
      { cause: error },
    );
  }

  async mark(name: string, mark: string): Promise<void> {
    await this.session.run(`ALTER PROCEDURE ${quote(name)}.${MARK} COMMENT ${this.comment(mark)}`);
  }

  seal(): Promise<void> {
    return Promise.resolve();
  }

  /** An open transaction would hold the drop up for ever. */
  async drop(name: string): Promise<void> {
    const { session } = this;
    const connections = await session.rows<{ id: string }>(
      `SELECT CAST(ID AS CHAR) AS id FROM information_schema.PROCESSLIST WHERE DB = ${text(name)} AND ID <> CONNECTION_ID()`,
    );
    for (const { id } of connections)
      await bestEffort('end a connection to a copy', session.run(`KILL ${id}`));
    await session.run(`DROP DATABASE IF EXISTS ${quote(name)}`);
  }
}
