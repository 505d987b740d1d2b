import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { median, report, withDatabases, withFolder } from './measure';
import { inNewProcess } from './new-process';

const ROWS = 50_000;

const rowOf = (n) => ({
  id: n + 1,
  name: `Crate ${n}`,
  email: `owner${n}@example.test`,
  note: `A few words on crate ${n}, as people write them`,
  city: ['Oslo', 'Bergen', 'Lund'][n % 3],
  weight: n % 900,
  price: (n % 10_000) / 100,
  sealed: n % 2 === 0,
  due: new Date(1.7e12 + (n % 700) * 864e5).toISOString().slice(0, 10),
  packed: new Date(1.7e12 + n * 1e6).toISOString(),
});

const WRITERS = {
  csv: (rows) =>
    [Object.keys(rows[0]), ...rows.map(Object.values)]
      .map((cells) => `${cells.map((cell) => (/,/.test(cell) ? `"${cell}"` : cell))}\n`)
      .join(''),
  json: (rows) => JSON.stringify(rows, null, 2),
  yml: (rows) =>
    rows
      .map(
        (row) =>
          `- ${Object.entries(row)
            .map(([key, value]) => `${key}: ${value}\n`)
            .join('  ')}`,
      )
      .join(''),
};

export const largeFiles = (servers) =>
  withDatabases(servers, 'PostgreSQL', (open) =>
    withFolder(async (folder) => {
      const db = await open();
      await db.query(`CREATE TABLE crates (id serial PRIMARY KEY, name varchar(255), email varchar(255), note text, city text,
        weight int, price numeric(10, 2), sealed boolean, due date, packed timestamptz)`);
      const rows = Array.from({ length: ROWS }, (_, n) => rowOf(n));
      const file = (extension) => join(folder, `crates.${extension}`);
      for (const [extension, write] of Object.entries(WRITERS)) writeFileSync(file(extension), write(rows));
      const load = (extension) => [
        `tidy.loadFixtures(db, ${JSON.stringify(file(extension))}).then(({ count }) => count)`,
      ];
      const contenders = {
        bulk: [
          "db.getQueryInterface().bulkInsert('crates', rows).then(() => 0)",
          `const rows = require(${JSON.stringify(file('json'))})`,
        ],
        CSV: load('csv'),
        JSON: load('json'),
        YAML: load('yml'),
      };
      const runs = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
      for (let round = 0; round < 5; round++) {
        for (const [name, code] of Object.entries(contenders)) {
          runs[name].push(await inNewProcess(db.url, ...code));
          const { count } = await db.query('SELECT count(*)::int FROM crates', { plain: true });
          if (count !== ROWS) throw new Error('A contender did not write its rows.');
          await db.query('TRUNCATE crates');
        }
      }
      const middle = (name, figure) => median(runs[name].map((run) => run[figure]));
      report.heading('Loading 50,000 rows of ten columns in a new process: PostgreSQL');
      for (const [name, target] of Object.entries({ CSV: 2, JSON: 2, YAML: 3 })) {
        report.within([name, middle(name, 'time')], ['`bulkInsert`', middle('bulk', 'time')], target);
        report.under('its peak memory', middle(name, 'peak'), 'MB', 350);
      }
    }),
  );
