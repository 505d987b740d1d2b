import { writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { startServers } from '../support/servers';
import { drawChart } from './chart';
import { besideTransactionalTests, firstTests, oneTestInNewProcess } from './cold-start';
import { dumping, factories, loading, loadScaling } from './fixtures';
import { jestSuite } from './jest-suite';
import { largeFiles } from './large-files';
import { cleanTimes, manyRows, scaling, startAndStop, writeTimes } from './trackers';

/** `npm run bench -- clean/Post` runs only the parts whose names match. */
async function main() {
  const servers = await startServers({ durable: true });
  const kinds = ['PostgreSQL', 'SQLite in memory', 'SQLite file', ...(servers.mysql ? ['MariaDB'] : [])];
  const onEach = (name, part, ...skipped) =>
    kinds
      .filter((kind) => !skipped.includes(kind))
      .map((kind) => [`${name}/${kind}`, () => part(servers, kind)]);
  const cleanAndDraw = async (_, kind) => {
    const times = await cleanTimes(servers, kind);
    if (kind === 'PostgreSQL') writeFileSync('docs/clean-times.svg', drawChart(times));
  };
  const parts = [
    ...onEach('clean', cleanAndDraw),
    ...onEach('write', writeTimes),
    ...onEach('scaling', scaling, 'SQLite in memory', 'SQLite file'),
    ...onEach('start', startAndStop, 'SQLite in memory', 'SQLite file'),
    ...Object.entries({ manyRows, loading, loadScaling, largeFiles }).map(([name, part]) => [
      name,
      () => part(servers),
    ]),
    ...onEach('factories', factories, 'SQLite file'),
    ...onEach('dump', dumping, 'SQLite in memory'),
    ['new process', () => oneTestInNewProcess(servers)],
    ...onEach('first tests', firstTests, 'SQLite in memory'),
    ['jest', () => jestSuite(servers)],
    ['peer', () => besideTransactionalTests(servers)],
  ];
  console.log(
    `Node ${process.versions.node}, ${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB.`,
  );
  try {
    for (const [name, run] of parts) if (new RegExp(process.argv[2] ?? '').test(name)) await run();
  } finally {
    await servers.stop();
  }
}

main();
