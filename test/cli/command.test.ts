import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { version } from '../../package.json';
import { openBlog } from '../support/blog';
import { folderWith, isMysql, onEachDatabase, onePerFamily, openDatabase } from '../support/databases';
import { root, script, startNode } from '../support/run-node';

const main = join(root, 'dist', 'cli', 'main.js');

/** A user's project with these files, in which these packages are installed. */
function project(files = {}, packages = ['sequelize', 'pg', 'sqlite3', 'mysql2']) {
  const cwd = folderWith(files);
  mkdirSync(join(cwd, 'node_modules'));
  for (const name of packages) symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name));
  const start = (parameters, env) =>
    startNode([main, ...parameters], { cwd, env: { NODE_PATH: '', ...env } });
  return { cwd, start, run: (...parameters) => start(parameters).finished };
}

const failure = (code, pattern) => ({ code, stdout: '', stderr: expect.stringMatching(pattern) });

const modelsOn = (url) => `
  const db = new Sequelize(${JSON.stringify(url)});
  db.define('Note', { body: { type: DataTypes.STRING, allowNull: false }, mood: DataTypes.ENUM('good', 'bad') }, { tableName: 'notes', timestamps: false });`;
const commonjs = (url, more = '') =>
  `const { DataTypes, Sequelize } = require('sequelize'); ${modelsOn(url)} ${more}; module.exports = { sequelize: db, Sequelize };`;

describe('the call', () => {
  it('shows help with examples, and the version', async () => {
    const { run } = project();
    expect(await run('--version')).toMatchObject({ code: 0, stdout: `${version}\n` });
    expect(await run('--help')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/recover[^]*Examples:/),
    });
    expect(await run('load', '--help')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/--wipe[^]*--url[^]*Examples:/),
    });
  });

  it.each([
    [[], /Usage/],
    [['lod'], /Did you mean load/],
    [['load'], /missing required argument/],
    [['reset'], /No database is named/],
    [['reset', '-c', 'oracle://x'], /must start with/],
    [['reset', '-c', 'sqlite:a', '--models', 'b'], /cannot be used with/],
    [['reset', '--models', 'nowhere'], /no such module/],
    [['load', 'x', '--reset-db', '-c', 'sqlite:a'], /needs --models/],
    [['load', 'x', '--reset-sequences-to', 'ten'], /whole number/],
    [['dump', 'x', '--where', 'users'], /table=condition/],
  ])('%j is wrong', async (parameters, message) => {
    expect(await project().run(...parameters)).toMatchObject(failure(2, message));
  });

  it('names a missing package, with its install command', async () => {
    expect(await project({}, []).run('reset', '-c', 'mysql://127.0.0.1:1/test')).toMatchObject(
      failure(1, /npm install sequelize\n$/),
    );
    expect(await project({}, ['sequelize']).run('reset', '-c', 'mysql://127.0.0.1:1/test')).toMatchObject(
      failure(1, /npm install mysql2\n$/),
    );
  });

  it('does not make a SQLite file of a misspelt path', async () => {
    const { run, cwd } = project();
    expect(await run('dump', 'out', '-c', 'sqlite:tset.db')).toMatchObject(
      failure(1, /tset.db does not exist/),
    );
    expect(readdirSync(cwd)).toEqual(['node_modules']);
  });
});

onEachDatabase((target) => {
  it('dumps, resets and loads with a URL alone, also from .env', async () => {
    const { url, remember, sql } = await openBlog(target);
    const unchanged = await remember();
    const { run, start, cwd } = project({ '.env': `DATABASE_URL=${url}` });
    expect(await run('dump', 'out')).toMatchObject({
      code: 0,
      stderr: '',
      stdout: expect.stringMatching(/users +1\nDumped 4 rows from 5 tables/),
    });
    expect(await run('dump', 'out')).toMatchObject(failure(1, /exists.*--overwrite/));
    expect((await run('dump', 'some', '--tables', 'tags,users', '--where', 'tags=id = 99')).stdout).toContain(
      '1 row from 2 tables',
    );
    expect(readFileSync(join(cwd, 'some', 'tags.yml'), 'utf8')).toBe('[]\n');
    expect((await run('reset', '--yes', '--except', 'tags', '--restart-ids')).stdout).toContain(
      'Removed 3 rows from 4 tables',
    );
    expect(await sql('SELECT id FROM tags')).toHaveLength(1);
    const loading = start(['load', 'out', '--wipe', '-y', '-c', url], { DATABASE_URL: 'sqlite:other' });
    expect(await loading.finished).toMatchObject({
      code: 0,
      stderr: '',
      stdout: expect.stringContaining('Loaded 4 rows into 4 tables'),
    });
    await unchanged();
  });

  it('has a flag for each option that a message names', async () => {
    const { url, sql } = await openBlog(target);
    const { run } = project({
      'tags.csv': Buffer.from('id,label,colour\n7,Dvo\xf8\xe1k,red\n8,\\N,blue\n', 'latin1'),
      'deep/tags.yml': '- { id: 9, label: &text [[a]] }\n- { id: 10, label: [*text] }',
      'go/tags.yml': '{{- range $id := .Ids }}\n- id: {{ $id }}\n{{- end }}',
      'values.yml': 'Ids: [11, 12]',
    });
    const load = (...parameters) => run('load', ...parameters, '-c', url);
    expect(await load('tags.csv')).toMatchObject(
      failure(1, /^warning: .*--encoding.*\nwarning: .*--csv-null.*\nerror: .*--unknown-columns warn/),
    );
    expect(await load('deep', '--max-depth', '3')).toMatchObject(failure(1, /--max-depth raises/));
    expect(await load('deep', '--max-alias-nodes', '1')).toMatchObject(
      failure(1, /--max-alias-nodes raises/),
    );
    await load('tags.csv', '--encoding', 'windows-1250', '--csv-null', '\\N', '--unknown-columns', 'warn');
    await load('go', '--template-syntax', 'go', '--template-data', 'values.yml', '--no-triggers');
    expect(await sql('SELECT * FROM tags WHERE id > 6 ORDER BY id')).toEqual([
      { id: 7, label: 'Dvořák' },
      ...[8, 11, 12].map((id) => ({ id, label: null })),
    ]);
  });

  it('dumps with parents, loads without them, and takes patterns', async () => {
    const { url, sql } = await openBlog(target);
    const { run } = project({ '.env': `DATABASE_URL=${url}` });
    expect((await run('dump', 'bare', '--tables', '/^pos{1,2}ts$/')).stderr).toMatch(
      /^warning: .*--with-parents/,
    );
    expect((await run('dump', 'whole', '--tables', 'posts', '--with-parents')).stdout).toMatch(
      /posts +1\nusers +1/,
    );
    expect((await run('reset', '-y', '--no-triggers', '--except', '/^t/,profiles')).code).toBe(0);
    expect(await run('load', 'bare')).toMatchObject(failure(1, /--no-foreign-keys/));
    expect((await run('load', 'bare', '--no-foreign-keys')).code).toBe(target.owner ? 1 : 0);
    expect(await sql('SELECT id FROM posts UNION ALL SELECT id FROM tags')).toHaveLength(
      target.owner ? 1 : 2,
    );
  });

  it('warns when a trigger adds rows to a table that the files fill', async () => {
    const { db, url, sql } = await openBlog(target);
    const copy = 'INSERT INTO tags (label) VALUES (NULL)';
    const trigger = 'CREATE TRIGGER copy_user AFTER INSERT ON users FOR EACH ROW';
    await db.query(
      db.getDialect() === 'postgres'
        ? `CREATE FUNCTION copy_user() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${copy}; RETURN NULL; END'; ${trigger} EXECUTE FUNCTION copy_user()`
        : `${trigger} BEGIN ${copy}; END`,
    );
    const { run } = project({
      '.env': `DATABASE_URL=${url}`,
      'one/users.yml': '- { email: one@example.test, created_at: 2024-01-31, updated_at: 2024-01-31 }',
      'both/users.yml': '- { email: both@example.test, created_at: 2024-01-31, updated_at: 2024-01-31 }',
      'both/tags.yml': '- label: both',
    });
    const before = (await sql('SELECT id FROM tags')).length;
    expect(await run('load', 'one', '--dry-run')).toMatchObject({ code: 0, stderr: '' });
    expect((await run('load', 'both', '--dry-run')).stderr).toMatch(
      /^warning: .*"tags" may have got some from the trigger "copy_user" on "users".*TRIGGER_ROWS/,
    );
    expect(await run('load', 'both', '--no-triggers')).toMatchObject({ code: 0, stderr: '' });
    expect(await sql('SELECT id FROM tags')).toHaveLength(before + 1);
  });

  it.runIf(isMysql(target))('refuses a dry run that could not be taken back', async () => {
    const { url, sql } = await openDatabase(target);
    await sql('CREATE TABLE hits (n int) ENGINE = MyISAM');
    const { run } = project({ '.env': `DATABASE_URL=${url}`, 'hits.yml': '- n: 1' });
    expect((await run('load', 'hits.yml', '--dry-run')).stderr).toMatch(/"hits", since MyISAM/);
    expect(await sql('SELECT * FROM hits')).toEqual([]);
  });

  it("keeps the migrations under the name in sequelize-cli's configuration", async () => {
    const { url, sql } = await openBlog(target);
    const { run } = project({
      '.env': `DATABASE_URL=${url}`,
      'config/config.json': JSON.stringify({ test: { url, migrationStorageTableName: 'history' } }),
      'migrations/1-start.js': '',
      'tags.yml': '[]',
    });
    await run('load', 'tags', '--stamp-migrations', 'migrations');
    expect((await run('reset', '--yes')).code).toBe(0);
    expect(await sql('SELECT name FROM history')).toEqual([{ name: '1-start.js' }]);
  });

  it('passes its options to the loader', async () => {
    const { url, sql, remember, Tag } = await openBlog(target);
    await sql('CREATE TABLE days (day date)');
    const unchanged = await remember();
    const { run } = project({
      'export.csv': 'day\n01/02/2024',
      'tags.yml': '- { id: 5, label: {{ name }} }',
      'values.json': 'name: 01234',
    });
    expect(await run('load', 'export.csv', '--into', 'days', '-c', url)).toMatchObject(
      failure(1, /^error: export.csv:2:1: .*--date-order dmy or mdy.\n$/),
    );
    expect(
      (await run('load', 'export.csv', '--into', 'days', '--date-order', 'dmy', '--dry-run', '-c', url))
        .stdout,
    ).toContain('Would load 1 row');
    await unchanged();
    expect(
      (await run('load', 'tags', '--template-data', 'values.json', '--reset-sequences-to', '500', '-c', url))
        .code,
    ).toBe(0);
    expect([(await Tag.findByPk(5)).label, (await Tag.create()).id]).toEqual(['01234', 500]);
  });

  it('destroys nothing without --yes, nor outside a test database', async () => {
    const [test, other] = [await openBlog(target), await openBlog(target, { prefix: 'latest' })];
    const checks = [await test.remember(), await other.remember()];
    const { run } = project({ 'post_tags.yml': '[]' });
    for (const command of [['reset'], ['load', 'post_tags.yml', '--wipe']]) {
      expect(await run(...command, '-c', test.url)).toMatchObject(failure(2, /"tidy_test_.*--yes/));
      expect(await run(...command, '--yes', '-c', other.url)).toMatchObject(
        failure(1, /"latest_.*--dangerously-allow-any-database/),
      );
    }
    for (const unchanged of checks) await unchanged();
    expect((await run('reset', '--yes', '--dangerously-allow-any-database', '-c', other.url)).code).toBe(0);
    expect(await other.Tag.count()).toBe(0);
  });

  it.runIf(process.platform === 'linux' && spawnSync('script', ['--version']).status === 0).each([
    ['n', 1],
    ['y', 0],
  ])('asks on a terminal, and takes "%s"', async (answer, left) => {
    const { url, Tag } = await openBlog(target);
    const terminal = spawn('script', ['-qec', `"${process.execPath}" "${main}" reset`, '/dev/null'], {
      cwd: project().cwd,
      env: { ...process.env, DATABASE_URL: url },
    });
    let shown = '';
    terminal.stdout.on(
      'data',
      (chunk) =>
        !shown.includes('[y/N]') && (shown += chunk).includes('[y/N]') && terminal.stdin.write(`${answer}\n`),
    );
    expect(await once(terminal, 'close')).toEqual([left, null]);
    expect([shown, await Tag.count()]).toEqual([
      expect.stringMatching(/empty every table in "tidy_test_/),
      left,
    ]);
  });

  it('recreates the tables from the models and stamps migrations, but only once the files are found good', async () => {
    const { url, sql, remember } = await openBlog(target);
    await sql('CREATE TABLE notes (outdated int)', 'INSERT INTO notes VALUES (1)');
    const unchanged = await remember();
    const bad = {
      'syntax.yml': 'Note: [',
      'column.yml': 'Note: [{ bdy: x }]',
      'invalid.yml': 'Note: [{ mood: good }]',
    };
    const { run } = project({
      'models/index.js': commonjs(url),
      'good.yml': 'Note: [{ body: new, mood: good }]',
      'migrations/1-a.js': '',
      'migrations/README.md': '',
      ...bad,
    });
    const options = ['--models', 'models', '--reset-db', '--stamp-migrations', 'migrations', '--yes'];
    for (const file of Object.keys(bad))
      expect(await run('load', file, ...options)).toMatchObject(failure(1, new RegExp(`^error: ${file}:1:`)));
    if (target.family === 'postgres') {
      await sql('CREATE VIEW recent AS SELECT * FROM notes');
      expect(await run('load', 'good.yml', ...options)).toMatchObject(failure(1, /view recent depends/));
      await sql('DROP VIEW recent');
    }
    expect((await run('load', 'good.yml', '--dry-run', ...options)).code).toBe(isMysql(target) ? 2 : 0);
    await unchanged();
    for (let round = 0; round < 2; round++)
      expect(await run('load', 'good.yml', ...options)).toMatchObject({
        code: 0,
        stderr: expect.stringMatching(/^warning: The tables come from the models.*\n$/),
      });
    expect([await sql('SELECT * FROM notes'), await sql('SELECT * FROM "SequelizeMeta"')]).toEqual([
      [{ id: 1, body: 'new', mood: 'good' }],
      [{ name: '1-a.js' }],
    ]);
  });

  it.each([
    [
      'db.mjs',
      (url) =>
        `import { DataTypes, Sequelize } from 'sequelize'; ${modelsOn(url)} await 0; export default db;`,
    ],
    [
      'db.ts',
      (url) =>
        `import { DataTypes, Sequelize } from 'sequelize'; ${modelsOn(url)} enum Unused { A } export const sequelize: Sequelize = db;`,
    ],
  ])('takes models from %s', async (file, source) => {
    const { url, sql } = await openBlog(target);
    await sql('CREATE TABLE notes (id $ID, body text, mood text)');
    const { run } = project({ [file]: source(url), 'seed.yml': 'Note: [{ body: a }]' });
    expect(await run('load', 'seed.yml', '--models', file)).toMatchObject({
      code: 0,
      stderr: '',
      stdout: expect.stringMatching(/^notes +1\nLoaded 1 row into 1 table.\n$/),
    });
  });

  it('leaves the data as it was after Ctrl-C', async () => {
    const { url, sql, remember } = await openBlog(target);
    await sql(
      'CREATE TABLE notes (id $ID, body text, mood text)',
      `INSERT INTO notes (body) VALUES ('standing')`,
    );
    const unchanged = await remember();
    const pause = `db.models.Note.afterCreate(() => { console.log('halfway'); return new Promise((resolve) => setTimeout(resolve, 60000)); })`;
    const { start } = project({
      'db.js': commonjs(url, pause),
      'seed.yml': 'Note: [{ body: a }, { body: b }]',
    });
    const { child, printed, finished } = start(['load', 'seed.yml', '--models', 'db', '--wipe', '--yes']);
    await printed('halfway');
    child.kill('SIGINT');
    expect(await finished).toMatchObject({ code: 130, stderr: 'Interrupted.\n' });
    await unchanged();
  });

  it('recovers what a killed run left', async () => {
    const { url, remember } = await openBlog(target);
    const unchanged = await remember();
    const { run } = project();
    expect(await run('recover', '-c', url)).toMatchObject({ code: 0, stdout: 'Nothing to recover.\n' });
    const test = startNode([script('writer.js'), url, 'own', 'DELETE FROM post_tags', 'DELETE FROM tags']);
    await test.printed('written');
    test.child.kill('SIGKILL');
    await test.finished;
    await expect
      .poll(async () => (await run('recover', '-c', url)).stdout, { timeout: 10_000 })
      .toBe('Undid 2 changes that a killed run left.\n');
    await unchanged();
  });

  it.runIf(target.family !== 'sqlite')('shows neither a password nor a stack trace', async () => {
    const { url } = await openBlog(target);
    const wrong = Object.assign(new URL(url), { username: 'nobody_here', password: 'hunter2' }).href;
    const { run } = project({ 'db.js': `throw new Error('cannot reach ${wrong}')` });
    for (const parameters of [
      ['-c', wrong],
      [`--ulr=${wrong}`],
      ['-c', wrong.replace(/:\d+/, ':port')],
      ['--models', 'db.js'],
      [wrong],
    ]) {
      const { code, stdout, stderr } = await run('dump', 'out', ...parameters);
      expect([code > 0, stderr]).toEqual([true, expect.stringMatching(/^error: /)]);
      expect(stdout + stderr).not.toMatch(/hunter2|\n +at /);
    }
  });
}, onePerFamily);
