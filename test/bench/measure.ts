import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DataTypes, Sequelize } from 'sequelize';

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/**
 * Runs the contenders in turn, round after round, and returns each one's median in milliseconds.
 * Only `run` is timed. One with `every: n` takes part in every nth round.
 */
export async function race(contenders, rounds, warmUp = Math.ceil(rounds / 5)) {
  const times = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  const entries = Object.entries(contenders);
  for (let round = -warmUp; round < rounds; round++) {
    // Whoever follows a heavy contender finds cold caches, so the order changes.
    entries.push(...entries.splice(Math.floor(Math.random() * entries.length), 1));
    for (const [name, { before, run, after, every = 1 }] of entries) {
      if (round % every !== 0) continue;
      const prepared = await before?.();
      const start = performance.now();
      await run(prepared);
      if (round >= 0) times[name].push(performance.now() - start);
      await after?.();
    }
  }
  return Object.fromEntries(Object.entries(times).map(([name, values]) => [name, median(values)]));
}

const round = (value) => String(Number(value.toPrecision(3)));

/** Prints results as the rows of a Markdown table. */
export const report = {
  heading(title) {
    console.log(`\n### ${title}\n\n| work | beside | ratio | target |\n| --- | --- | --- | --- |`);
  },
  faster([name, time], [otherName, otherTime], target) {
    const verdict = target ? `${target}×${otherTime / time >= target ? '' : ', **missed**'}` : '';
    console.log(
      `| ${name}: ${round(time)} ms | ${otherName}: ${round(otherTime)} ms | ${round(otherTime / time)}× faster | ${verdict} |`,
    );
  },
  within([name, value], [otherName, otherValue], target, unit = 'ms') {
    const verdict = target ? `within ${target}×${value / otherValue <= target ? '' : ', **missed**'}` : '';
    console.log(
      `| ${name}: ${round(value)} ${unit} | ${otherName}: ${round(otherValue)} ${unit} | ${round(value / otherValue)}× | ${verdict} |`,
    );
  },
  under(name, value, unit, target) {
    console.log(
      `| ${name}: ${round(value)} ${unit} | | | ${target ? `under ${target}${value < target ? '' : ', **missed**'}` : ''} |`,
    );
  },
};

/**
 * Makes a database for each contender, and drops them all after `work`. On PostgreSQL our cleans do not wait for the
 * disk, so where cleans are compared, `waitsForDisk: false` spares every contender that wait.
 */
export async function withDatabases(servers, kind, work, { waitsForDisk = true } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'tidy-bench-'));
  const server = { PostgreSQL: servers.postgres, MariaDB: servers.mysql }[kind];
  const admin = server && new Sequelize(server, { logging: false });
  const opened = [];
  const open = async (options) => {
    const name = `tidy_test_${randomBytes(4).toString('hex')}`;
    await admin?.query(`CREATE DATABASE ${name}`);
    if (kind === 'PostgreSQL' && !waitsForDisk)
      await admin.query(`ALTER DATABASE ${name} SET synchronous_commit = off`);
    const url = server
      ? Object.assign(new URL(server), { pathname: name }).href
      : `sqlite:${join(folder, name)}`;
    const settings = { logging: false, pool: { idle: 600_000 }, ...options };
    const db =
      kind === 'SQLite in memory'
        ? new Sequelize({ dialect: 'sqlite', ...settings })
        : new Sequelize(url, settings);
    opened.push({ db, name });
    return Object.assign(db, { url });
  };
  try {
    return await work(open);
  } finally {
    for (const { db, name } of opened) await db.close().then(() => admin?.query(`DROP DATABASE ${name}`));
    await admin?.close();
    rmSync(folder, { recursive: true });
  }
}

/** Tables in chains of five, each with an indexed foreign key to the one before. A test writes four rows to each of the first five. */
export async function createChains(db, tables = 50) {
  const models = [];
  for (let index = 0; index < tables; index++) {
    const isChild = index % 5 > 0;
    const model = db.define(
      `t${index}`,
      { name: DataTypes.STRING },
      { freezeTableName: true, indexes: isChild ? [{ fields: ['parentId'] }] : [] },
    );
    if (isChild) model.belongsTo(models[index - 1], { as: 'parent', foreignKey: 'parentId' });
    models.push(model);
  }
  await db.sync();
  const used = models.slice(0, 5);
  const state = { standing: 0 };
  return {
    db,
    used,
    state,
    async write() {
      const rows = [];
      for (let index = 0; index < 20; index++)
        rows.push(
          await used[index % 5].create({ name: 'row', ...(index % 5 > 0 && { parentId: rows.at(-1).id }) }),
        );
      return rows;
    },
    async checkClean() {
      for (const model of used) {
        const highest = (await model.max('id')) ?? 0;
        if (highest !== state.standing) throw new Error(`A contender left rows in ${model.name}.`);
      }
    },
  };
}

export async function withFolder(work) {
  const folder = mkdtempSync(join(tmpdir(), 'tidy-bench-'));
  return work(folder).finally(() => rmSync(folder, { recursive: true }));
}
