import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createChains, median, race, report, withDatabases } from './measure';

/** Resolves to the milliseconds that a test took on average: its `writing`, and the `whole` with its clean. */
const runFile = (...parameters) =>
  promisify(execFile)(process.execPath, [join(__dirname, 'test-file.cjs'), ...parameters.map(String)]).then(
    ({ stdout }) => JSON.parse(stdout),
  );

export const oneTestInNewProcess = (servers) =>
  withDatabases(
    servers,
    'PostgreSQL',
    async (open) => {
      const targets = { trackCreated: 1.15, trackInTransaction: 1.1, trackChanges: 1.5 };
      const contenders = {};
      for (const name of ['untracked', ...Object.keys(targets)]) {
        const { db, used, checkClean } = await createChains(await open(), 200);
        const empty = async () => {
          for (const model of used.toReversed()) await model.destroy({ where: {} });
        };
        contenders[name] = {
          run: () => runFile(db.url, name, 200, 1, 5),
          after: name === 'untracked' ? empty : checkClean,
        };
      }
      const times = await race(contenders, 81, 2);
      report.heading('A new process with one test of five rows, 200 tables: PostgreSQL');
      for (const [name, target] of Object.entries(targets))
        report.within([name, times[name]], ['untracked', times.untracked], target);
    },
    { waitsForDisk: false },
  );

/** The median of one figure for each contender. They take turns, each in new processes that run 200 tests. */
async function raceFiles(open, names, figure) {
  const urls = {};
  for (const name of names) urls[name] = (await createChains(await open())).db.url;
  const times = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < 9; round++)
    for (const name of names) times[name].push((await runFile(urls[name], name, 50, 200, 20))[figure]);
  return names.map((name) => median(times[name]));
}

export const firstTests = (servers, kind) =>
  withDatabases(servers, kind, async (open) => {
    const [ours, theirs] = await raceFiles(open, ['trackCreated', 'hook'], 'writing');
    report.heading(`A test's 20 \`create\` calls, over the first 200 tests of a process: ${kind}`);
    report.within(['trackCreated', ours], ['a bare `afterCreate` hook', theirs], 1.1);
  });

export const besideTransactionalTests = (servers) =>
  withDatabases(servers, 'PostgreSQL', async (open) => {
    const names = ['trackInTransaction', 'pg-transactional-tests'];
    const times = await raceFiles(open, names, 'whole');
    report.heading('A whole test of 20 `create` calls and its rollback: PostgreSQL');
    report.within(...names.map((name, at) => [name, times[at]]), 1.1);
  });
