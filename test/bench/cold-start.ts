import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createChains, median, race, report, withDatabases } from './measure';

/** Resolves to the milliseconds that a test's writes took on average. */
const runFile = (...parameters) =>
  promisify(execFile)(process.execPath, [join(__dirname, 'test-file.cjs'), ...parameters.map(String)]).then(
    ({ stdout }) => Number(stdout),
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
      const times = await race(contenders, 21, 2);
      report.heading('A new process with one test of five rows, 200 tables: PostgreSQL');
      for (const [name, target] of Object.entries(targets))
        report.within([name, times[name]], ['untracked', times.untracked], target);
    },
    { waitsForDisk: false },
  );

export const firstTests = (servers, kind) =>
  withDatabases(servers, kind, async (open) => {
    const times = { hook: [], trackCreated: [] };
    const urls = {};
    for (const name of Object.keys(times)) urls[name] = (await createChains(await open())).db.url;
    for (let round = 0; round < 5; round++)
      for (const name of Object.keys(times)) times[name].push(await runFile(urls[name], name, 50, 200, 20));
    report.heading(`A test's 20 \`create\` calls, over the first 200 tests of a process: ${kind}`);
    report.within(
      ['trackCreated', median(times.trackCreated)],
      ['a bare `afterCreate` hook', median(times.hook)],
      1.1,
    );
  });
