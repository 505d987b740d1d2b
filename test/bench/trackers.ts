import { trackChanges, trackCreated, trackInTransaction } from 'sequelize-tidy';
import { createChains, race, report, withDatabases } from './measure';

const ROUNDS = 300;
const DESTROY_TARGETS = { PostgreSQL: 3, 'SQLite in memory': 5, MariaDB: 2 };

const cleaning = ({ write, checkClean }, run, every) => ({ before: write, run, after: checkClean, every });

/** With the same rows written before it as the others have, so that it finds the same caches. */
async function bareRollback(open) {
  const chains = await createChains(await open());
  const after = async () => {
    for (const model of chains.used.toReversed()) await model.destroy({ where: {} });
  };
  return { before: chains.write, run: async () => (await chains.db.transaction()).rollback(), after };
}

export async function cleanTimes(servers, kind) {
  return withDatabases(
    servers,
    kind,
    async (open) => {
      const chains = async () => createChains(await open());
      const trackers = [];
      const tracked = async (track) => {
        const own = await chains();
        trackers.push(track(own.db));
        return cleaning(own, trackers.at(-1));
      };
      const manual = await chains();
      const destroyEach = (rows) =>
        manual.db.transaction(async (transaction) => {
          for (const row of rows.toReversed()) await row.destroy({ transaction });
        });
      const contenders = {
        trackCreated: await tracked(trackCreated),
        trackInTransaction: await tracked(trackInTransaction),
        trackChanges: await tracked(trackChanges),
        'a `destroy` for each row': cleaning(manual, destroyEach),
        'bare begin and rollback': await bareRollback(open),
      };
      if (kind === 'PostgreSQL') {
        const [truncated, synced, emptied] = [await chains(), await chains(), await chains()];
        contenders['`db.truncate()`'] = cleaning(
          truncated,
          () => truncated.db.truncate({ cascade: true }),
          30,
        );
        contenders['`sync({ force: true })`'] = cleaning(synced, () => synced.db.sync({ force: true }), 30);
        contenders['one `TRUNCATE`'] = cleaning(
          emptied,
          () => emptied.db.query(`TRUNCATE ${Object.keys(emptied.db.models)}`),
          30,
        );
      }
      const times = await race(contenders, ROUNDS);
      for (const tracker of trackers) await tracker.stop();

      const of = (name) => [name, times[name]];
      const isPostgres = kind === 'PostgreSQL';
      report.heading(`Cleaning 20 rows from 5 of 50 tables: ${kind}`);
      report.faster(of('trackCreated'), of('a `destroy` for each row'), DESTROY_TARGETS[kind]);
      if (isPostgres) {
        for (const [name, target] of [
          ['`db.truncate()`', 60],
          ['`sync({ force: true })`', 300],
          ['one `TRUNCATE`', 15],
        ])
          report.faster(of('trackCreated'), of(name), target);
        report.within(of('trackCreated'), of('bare begin and rollback'), 2);
      }
      report.within(of('trackInTransaction'), of('bare begin and rollback'), 1.5);
      report.within(of('trackChanges'), of('trackCreated'), 2);
      return times;
    },
    { waitsForDisk: false },
  );
}

export function writeTimes(servers, kind) {
  return withDatabases(servers, kind, async (open) => {
    const targets = {
      trackCreated: 1.05,
      trackInTransaction: 1.5,
      trackChanges: kind === 'MariaDB' ? 1.3 : 1.25,
    };
    const contenders = {};
    const trackers = [];
    for (const track of [undefined, trackCreated, trackInTransaction, trackChanges]) {
      const { db, used, write, checkClean } = await createChains(await open());
      const clean = track?.(db);
      const empty = async () => {
        for (const model of used.toReversed()) await model.destroy({ where: {} });
      };
      if (clean) trackers.push(clean);
      contenders[track?.name ?? 'untracked'] = {
        run: write,
        after: () => (clean ?? empty)().then(checkClean),
      };
    }
    const times = await race(contenders, ROUNDS);
    for (const tracker of trackers) await tracker.stop();
    report.heading(`The test's own 20 \`create\` calls: ${kind}`);
    for (const [name, target] of Object.entries(targets))
      report.within([name, times[name]], ['untracked', times.untracked], target);
  });
}

export function scaling(servers, kind) {
  return withDatabases(servers, kind, async (open) => {
    const contenders = {};
    const trackers = [];
    for (const track of [trackCreated, trackChanges]) {
      for (const [size, tables, standing] of [
        ['small', 50, 0],
        ['500 tables', 500, 0],
        ['a million existing rows', 50, 200_000],
      ]) {
        const chains = await createChains(await open(), tables);
        for (const [index, { name }] of standing ? chains.used.entries() : []) {
          const isPostgres = kind === 'PostgreSQL';
          const columns = ['createdAt', 'updatedAt', ...(index ? ['parentId'] : [])].map((column) =>
            chains.db.getQueryInterface().quoteIdentifier(column),
          );
          const numbers = isPostgres ? `generate_series(1, ${standing}) seq` : `seq_1_to_${standing}`;
          await chains.db.query(
            `INSERT INTO ${name} (id, ${columns}) SELECT seq, now(), now()${index ? ', seq' : ''} FROM ${numbers}`,
          );
          await chains.db.query(
            isPostgres ? `SELECT setval('${name}_id_seq', ${standing})` : `ANALYZE TABLE ${name}`,
          );
          if (isPostgres) await chains.db.query(`VACUUM ANALYZE ${name}`);
        }
        chains.state.standing = standing;
        trackers.push(track(chains.db));
        contenders[`${track.name}, ${size}`] = cleaning(chains, trackers.at(-1));
      }
    }
    const times = await race(contenders, ROUNDS);
    for (const tracker of trackers) await tracker.stop();
    report.heading(`Cleaning as the database grows: ${kind}`);
    for (const name of Object.keys(times).filter((one) => !one.endsWith('small')))
      report.within([name, times[name]], ['50 empty tables', times[name.replace(/,.*/, ', small')]], 1.3);
  });
}

/** Where triggers are made one statement at a time. */
export function startAndStop(servers, kind) {
  return withDatabases(servers, kind, async (open) => {
    const { db } = await createChains(await open());
    let clean;
    const times = await race(
      {
        start: { run: () => (clean = trackChanges(db))(), after: () => clean.stop() },
        stop: { before: () => (clean = trackChanges(db))(), run: () => clean.stop() },
      },
      5,
    );
    report.heading(`Starting and stopping \`trackChanges\` on 50 tables: ${kind}`);
    for (const [name, time] of Object.entries(times)) report.under(name, time, 'ms');
  });
}

export function manyRows(servers) {
  return withDatabases(servers, 'PostgreSQL', async (open) => {
    const contenders = {};
    let bytesPerRow;
    const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);
    for (const rows of [10_000, 100_000]) {
      const { db, used, checkClean } = await createChains(await open(), 5);
      const before = async () => {
        const start = heap();
        for (let done = 0; done < rows; done += 2000)
          await used[(done / 2000) % 5].bulkCreate(Array(2000).fill({ name: 'row' }));
        if (rows === 100_000) bytesPerRow = (heap() - start) / rows;
      };
      contenders[rows] = {
        before,
        run: trackCreated(db),
        after: () => checkClean().then(() => db.query('VACUUM')),
      };
    }
    const times = await race(contenders, 3);
    report.heading('Many tracked rows: PostgreSQL');
    report.within(['cleaning 100,000 rows', times[100_000]], ['10,000 rows', times[10_000]], 12);
    report.under('memory for each tracked row', bytesPerRow, 'bytes', 300);
  });
}
