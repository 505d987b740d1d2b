import type { DatabaseServer, ServerAccess } from '../../../contracts/copies';
import { asTidyError, errorField, TidyError } from '../../../errors';
import { SqlServer } from '../../shared/sql-server';
import { sqlStateOf } from '../errors';
import { quote, text } from '../values';

/** A comment can only follow `CREATE DATABASE`. This connection limit, "tidy" in ASCII, marks the database until then. */
const UNFINISHED = 0x74696479;
const IN_USE = '55006';
const NO_RIGHT = '42501';

const lockKey = (name: string): string => `hashtextextended(${text(name)}, 0)`;

export class PostgresServer extends SqlServer implements DatabaseServer {
  /** Advisory locks belong to one database, so every process connects to the same. */
  static async open(access: ServerAccess): Promise<PostgresServer> {
    const connection = await access.connect('postgres').catch((error: Error) => {
      const isClosedToUs = /^(3D000|42501|28000)$/.test(sqlStateOf(errorField(error.cause, 'parent')));
      return isClosedToUs ? access.connect(access.configured) : Promise.reject(error);
    });
    await connection.session.run(
      `SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN ('statement_timeout', 'lock_timeout', 'idle_session_timeout')`,
    );
    return new PostgresServer(access, connection);
  }

  async exists(name: string): Promise<boolean> {
    return (
      (await this.session.value(`SELECT 1 FROM pg_database WHERE datname = ${text(name)}`)) !== undefined
    );
  }

  async list(): Promise<Map<string, string | undefined>> {
    const rows = await this.session.rows<{ name: string; mark: string | null }>(`
      SELECT datname AS name, coalesce(shobj_description(oid, 'pg_database'), CASE datconnlimit WHEN ${UNFINISHED} THEN '' END) AS mark
      FROM pg_database WHERE starts_with(datname, ${text(this.access.prefix)})`);
    return new Map(rows.map(({ name, mark }) => [name, mark ?? undefined]));
  }

  async tryLock(name: string): Promise<boolean> {
    return (await this.session.value<boolean>(`SELECT pg_try_advisory_lock(${lockKey(name)})`)) === true;
  }

  async unlock(name: string): Promise<void> {
    await this.session.run(`SELECT pg_advisory_unlock(${lockKey(name)})`);
  }

  async create(name: string, mark: string, source?: string): Promise<void> {
    const origin = source === undefined ? await this.localeOfConfigured() : `TEMPLATE ${quote(source)}`;
    await this.session
      .run(`CREATE DATABASE ${quote(name)} ${origin} CONNECTION LIMIT ${UNFINISHED}`)
      .catch((error: unknown) => this.explainRefusal(error, source ?? 'template1'));
    await this.mark(name, mark);
    await this.copySettings(source ?? this.access.configured, name);
  }

  /** Nothing, if the server's default is the same: `template1` may hold extensions that only a superuser can add. */
  private async localeOfConfigured(): Promise<string> {
    const locale = await this.session.value(`
      SELECT format('TEMPLATE template0 ENCODING %L LC_COLLATE %L LC_CTYPE %L', pg_encoding_to_char(app.encoding), app.datcollate, app.datctype)
      FROM pg_database app, pg_database usual WHERE app.datname = ${text(this.access.configured)} AND usual.datname = 'template1'
        AND (app.encoding, app.datcollate, app.datctype) <> (usual.encoding, usual.datcollate, usual.datctype)`);
    return locale ?? '';
  }

  private async explainRefusal(error: unknown, source: string): Promise<never> {
    if (sqlStateOf(error) === IN_USE)
      throw new TidyError(
        'PREPARE_FAILED',
        `PostgreSQL cannot copy "${source}" while someone is connected to it. Close those connections, and run the tests again.`,
        { cause: error },
      );
    if (sqlStateOf(error) !== NO_RIGHT) throw error;
    const [role] = await this.session.rows<{ name: string; mayCreate: boolean; owner: string }>(`
      SELECT quote_ident(rolname) AS name, rolcreatedb AS "mayCreate", (SELECT datdba::regrole::text FROM pg_database WHERE datname = ${text(source)}) AS owner
      FROM pg_roles WHERE rolname = current_user`);
    throw new TidyError(
      'MISSING_PRIVILEGE',
      role?.mayCreate
        ? `Only the owner of "${source}" may copy it. As a superuser, run: GRANT ${role.owner} TO ${role.name};`
        : `Each worker needs a database of its own, and this role may not create databases. To grant that, run as a superuser: ALTER ROLE ${role?.name} CREATEDB;`,
      { cause: error },
    );
  }

  /** `TEMPLATE` copies neither what `ALTER DATABASE … SET` has set, nor grants on the database. */
  private async copySettings(source: string, name: string): Promise<void> {
    const statements = await this.session.rows<{ sql: string }>(`
      WITH source AS (SELECT * FROM pg_database WHERE datname = ${text(source)}),
        settings AS (
          SELECT setrole, split_part(setting, '=', 1) AS name, substr(setting, strpos(setting, '=') + 1) AS value
          FROM source JOIN pg_db_role_setting ON setdatabase = source.oid, unnest(setconfig) setting)
      SELECT format('ALTER %s DATABASE %I SET %s TO %s', CASE WHEN setrole <> 0 THEN 'ROLE ' || setrole::regrole || ' IN' END, ${text(name)}, name,
        -- These lists are stored with their items quoted already.
        CASE WHEN name ~* '^(search_path|temp_tablespaces|\\w+_preload_libraries)$'  THEN CASE value WHEN '""' THEN quote_literal('') ELSE value END ELSE quote_literal(value) END) AS sql
      FROM settings
      UNION ALL
      SELECT format('GRANT %s ON DATABASE %I TO %s', privilege_type, ${text(name)}, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
      FROM source, aclexplode(datacl)`);
    for (const { sql } of statements)
      await this.session.run(sql).catch((error: unknown) => {
        throw asTidyError(error, 'MISSING_PRIVILEGE', `Could not give a copy the settings of "${source}"`);
      });
  }

  async mark(name: string, mark: string): Promise<void> {
    await this.session.run(`COMMENT ON DATABASE ${quote(name)} IS ${text(mark)}`);
  }

  /** A connection to a template would keep it from being copied. */
  async seal(name: string): Promise<void> {
    await this.session.script([
      `ALTER DATABASE ${quote(name)} ALLOW_CONNECTIONS false`,
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = ${text(name)} AND usename = session_user`,
    ]);
  }

  async drop(name: string): Promise<void> {
    const drop = (options: string): Promise<unknown> =>
      this.session.run(`DROP DATABASE IF EXISTS ${quote(name)} ${options}`);
    // FORCE is refused while an autovacuum worker is there, which a plain DROP stops by itself.
    await drop('WITH (FORCE)').catch(async (error: unknown) => {
      if (sqlStateOf(error) !== NO_RIGHT) throw error;
      await this.seal(name);
      await drop('');
    });
  }
}
