// Runs the suites on other versions: `npm run test:versions -- [run] [arguments for Vitest]`.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';

const here = import.meta.dirname;
const root = join(here, '..', '..');
const others = join(here, 'node_modules');

/** `packages` says which alias in package.json takes the place of which package. `servers` come from conda-forge. */
const RUNS = {
  oldest: {
    packages: { sequelize: 'sequelize-6', mysql2: 'mysql2-2', sqlite3: 'sqlite3-5' },
    servers: { postgresql: '13', 'mysql-server': '8.0' },
    env: { ONLY_DATABASE: '^(sqlite file|postgres.*|mysql)$' },
  },
  newer: {
    packages: { mysql2: 'mysql2-3', '@sequelize': '@sequelize' },
    servers: { postgresql: '18', 'mysql-server': '8.4' },
    env: { ONLY_DATABASE: '^(postgres.*|mysql)$', PGBOUNCER_TESTS: '1', SEQUELIZE_7_TESTS: '1' },
  },
};

/** These do not depend on the versions. */
const LEFT_OUT = [
  'test/{package,schema,sql}/**',
  'test/factories/types.test.ts',
  'test/workers/{configuration,environments,runner-habits,runners}.test.ts',
];
/** A link would lead these to the packages beside their originals. */
const COPIED = ['sequelize', 'sequelize-typescript', 'sequelize-fixtures'];

const manifestOf = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));

function install() {
  const stamp = join(others, '.installed');
  const lock = createHash('sha256')
    .update(readFileSync(join(here, 'package-lock.json')))
    .digest('hex');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === lock) return;
  const run = (cwd, command, parameters, env) =>
    execFileSync(command, parameters, {
      cwd,
      env: { ...process.env, ...env },
      stdio: 'pipe',
      maxBuffer: Infinity,
    });
  console.log('Installing the other versions, and compiling sqlite3');
  run(here, 'npm', ['ci', '--ignore-scripts', '--omit=optional', '--omit=peer']);

  // Its own script wants a node-gyp from the days of Python 2, so npm's does the work. Unoptimised, it takes seconds.
  const target = join(others, 'sqlite3-5', 'lib', 'binding', 'napi-v3-linux-x64');
  const build = `node-gyp rebuild --module_name=node_sqlite3 --module_path="${target}" --napi_build_version=3`;
  run(join(others, 'sqlite3-5'), 'npm', ['exec', '-c', build], {
    CFLAGS: '-O0',
    CXXFLAGS: '-O0',
    npm_config_python: 'python3',
  });
  writeFileSync(stamp, lock);
}

/** Returns the folder of the server's programs. */
function installServer(folder, name, version) {
  const prefix = join(folder, name);
  const parameters = ['create', '--quiet', '--yes', '--override-channels', '--channel=conda-forge'];
  const { error, status } = spawnSync(
    'micromamba',
    [...parameters, `--prefix=${prefix}`, `${name}=${version}`],
    { stdio: 'inherit' },
  );
  if (status !== 0)
    throw new Error(`micromamba is missing, or could not install ${name} ${version}.`, { cause: error });
  return join(prefix, 'bin');
}

function link(source, path) {
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(source, path);
}

function copyPackage(source, path) {
  cpSync(source, path, { recursive: true });
  for (const name of Object.keys(manifestOf(source).dependencies ?? {})) {
    const nested = join(path, 'node_modules', name);
    if (!existsSync(nested)) link(join(dirname(source), name), nested);
  }
}

/** Copies the project, with other packages in its node_modules. So every resolver and child process finds them. */
function stage(folder, packages) {
  const filter = (path) => !['node_modules', '.git', '.env'].includes(basename(path));
  cpSync(root, folder, { recursive: true, filter });
  const usual = readdirSync(join(root, 'node_modules')).filter((name) => !name.startsWith('.'));
  for (const name of new Set([...usual, ...Object.keys(packages)])) {
    const source = packages[name] ? join(others, packages[name]) : join(root, 'node_modules', name);
    (COPIED.includes(name) ? copyPackage : link)(source, join(folder, 'node_modules', name));
  }
}

function runSuites(name, parameters) {
  const { packages, servers, env } = RUNS[name];
  const versions = Object.entries(packages)
    .filter(([, alias]) => existsSync(join(others, alias, 'package.json')))
    .map(([each, alias]) => [each, manifestOf(join(others, alias)).version]);
  console.log(
    `\n${name}: ${[...versions, ...Object.entries(servers)].map((pair) => pair.join(' ')).join(', ')}`,
  );
  const folder = mkdtempSync(join(tmpdir(), 'tidy-versions-'));
  try {
    // Under root, PostgreSQL runs as another user.
    chmodSync(folder, 0o755);
    const [postgres, mysql] = ['postgresql', 'mysql-server'].map((server) =>
      installServer(folder, server, servers[server]),
    );
    const project = join(folder, 'project');
    stage(project, packages);
    const vitest = ['node_modules/vitest/vitest.mjs', 'run', ...LEFT_OUT.map((glob) => `--exclude=${glob}`)];
    return spawnSync(process.execPath, [...vitest, ...parameters], {
      cwd: project,
      stdio: 'inherit',
      env: {
        REQUIRE_ALL_DATABASES: '1',
        ...env,
        ...process.env,
        POSTGRES_URL: '',
        MYSQL_URL: '',
        POSTGRES_BIN: postgres,
        MYSQL_BIN: mysql,
        EXPECTED_VERSIONS: JSON.stringify({ servers, packages: Object.fromEntries(versions) }),
      },
    }).status;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

const parameters = process.argv.slice(2);
const names = Object.hasOwn(RUNS, parameters[0]) ? [parameters.shift()] : Object.keys(RUNS);
install();
const failed = names.filter((name) => runSuites(name, parameters) !== 0);
if (failed.length > 0) {
  console.error(`Failed: ${failed.join(', ')}`);
  process.exitCode = 1;
}
