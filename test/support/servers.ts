import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chmodSync,
  chownSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  realpathSync,
  rmSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Sequelize } from 'sequelize';

const isRoot = process.getuid?.() === 0;
const NOBODY = 65534;

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

async function serve(folder, url, command, parameters, options, stopSignal) {
  const child = spawn(command, parameters, { ...options, cwd: folder, stdio: ['ignore', 'ignore', 'pipe'] });
  let log = '';
  child.stderr.on('data', (chunk) => (log = (log + chunk).slice(-4000)));
  const exited = once(child, 'exit');
  const kill = () => child.kill(stopSignal);
  process.once('exit', kill);
  const stop = async () => {
    kill();
    await exited;
    rmSync(folder, { recursive: true, force: true });
  };
  for (let attempt = 0; attempt < 300 && child.exitCode === null; attempt++) {
    const db = new Sequelize(url, { logging: false });
    const isUp = await db.authenticate().then(
      () => true,
      () => false,
    );
    await db.close();
    if (isUp) return { url, stop };
    await sleep(100);
  }
  await stop();
  throw new Error(`${command} did not start:\n${log}`);
}

const findProgram = (name, folders = [...process.env.PATH.split(delimiter), '/usr/sbin']) =>
  folders.map((folder) => join(folder, name)).find(existsSync);

/** Debian keeps the server off the PATH, in a folder for each version. */
function findPostgres() {
  if (process.env.POSTGRES_BIN) return process.env.POSTGRES_BIN;
  const debian = '/usr/lib/postgresql';
  const versions = existsSync(debian) ? readdirSync(debian).sort((a, b) => b - a) : [];
  const initdb =
    findProgram('initdb') ??
    findProgram(
      'bin/initdb',
      versions.map((version) => join(debian, version)),
    );
  if (!initdb)
    throw new Error(
      'PostgreSQL is not installed. Install it, or set POSTGRES_BIN or POSTGRES_URL (see .env.sample).',
    );
  return dirname(realpathSync(initdb));
}

async function startPostgres(durable) {
  const bin = findPostgres();
  const folder = mkdtempSync(join(tmpdir(), 'tidy-postgres-'));
  const data = join(folder, 'data');
  mkdirSync(data);
  // PostgreSQL refuses to run as root.
  const user = isRoot ? { uid: NOBODY, gid: NOBODY } : {};
  if (isRoot) {
    chmodSync(folder, 0o755);
    chownSync(data, NOBODY, NOBODY);
  }
  execFileSync(
    join(bin, 'initdb'),
    ['-D', data, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--locale=C', '--no-sync'],
    { ...user, cwd: folder },
  );
  const port = await freePort();
  const settings = [
    'listen_addresses=127.0.0.1',
    'unix_socket_directories=',
    'max_connections=200',
    ...(durable ? [] : ['fsync=off', 'full_page_writes=off']),
  ];
  const parameters = ['-D', data, '-p', String(port), ...settings.flatMap((setting) => ['-c', setting])];
  return serve(
    folder,
    `postgres://postgres@127.0.0.1:${port}/postgres`,
    join(bin, 'postgres'),
    parameters,
    user,
    'SIGINT',
  );
}

/** MariaDB, or the MySQL in the folder that MYSQL_BIN names. */
export async function startMysql(durable, settings = []) {
  const bin = process.env.MYSQL_BIN;
  const [server, installer] = bin
    ? [join(bin, 'mysqld'), join(bin, 'mysqld')]
    : [findProgram('mariadbd'), findProgram('mariadb-install-db')];
  if (!server || !installer) return undefined;
  // Each CREATE TABLE waits for the disk, which memory spares the tests.
  const folder = mkdtempSync(join(!durable && existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'tidy-mysql-'));
  const common = [
    '--no-defaults',
    `--datadir=${join(folder, 'data')}`,
    // A server that starts deletes every temporary table in that folder, also those of another server.
    `--tmpdir=${folder}`,
    '--innodb-log-file-size=8M',
    ...(isRoot ? ['--user=root'] : []),
  ];
  const setup = bin
    ? ['--initialize-insecure']
    : ['--auth-root-authentication-method=normal', '--skip-test-db'];
  execFileSync(installer, [...common, ...setup], { stdio: 'pipe' });
  const port = await freePort();
  const parameters = [
    ...common,
    `--port=${port}`,
    '--bind-address=127.0.0.1',
    `--socket=${join(folder, 'socket')}`,
    '--character-set-server=utf8mb4',
    ...settings,
    ...(bin ? ['--mysqlx=OFF', '--log-bin-trust-function-creators'] : []),
  ];
  return serve(folder, `mysql://root@127.0.0.1:${port}`, server, parameters, {}, 'SIGTERM');
}

async function isMariadb(url) {
  const db = new Sequelize(url, { logging: false });
  const { version } = await db
    .query('SELECT VERSION() AS version', { plain: true })
    .finally(() => db.close());
  return /mariadb/i.test(version);
}

/** Starts the servers that `.env` does not name. `durable` leaves their flushing to disk on, as it is by default. */
export async function startServers({ durable = false } = {}) {
  if (existsSync('.env')) process.loadEnvFile('.env');
  const given = (url) => (url ? { url, stop: async () => {} } : undefined);
  const postgres = given(process.env.POSTGRES_URL) ?? (await startPostgres(durable));
  const mysql = given(process.env.MYSQL_URL) ?? (await startMysql(durable));
  const stop = () => Promise.all([postgres.stop(), mysql?.stop()]);
  if (!mysql && process.env.REQUIRE_ALL_DATABASES) {
    await stop();
    throw new Error('MariaDB is required, but mariadbd is not installed and MYSQL_URL is not set.');
  }
  if (!mysql) console.log('MariaDB was skipped: mariadbd is not installed and MYSQL_URL is not set.');
  return {
    postgres: postgres.url,
    mysql: mysql?.url,
    isMariadb: mysql && (await isMariadb(mysql.url)),
    stop,
  };
}
