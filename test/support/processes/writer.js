// Runs statements, as a server under test would, or with `tracked`, as a test that is then killed.
const { once } = require('node:events');
const { Sequelize } = require('sequelize');

const [url, mode, ...statements] = process.argv.slice(2);
const db = new Sequelize(url, { logging: false });

async function main() {
  const clean =
    mode === 'untracked'
      ? undefined
      : require('sequelize-tidy').trackChanges(db, {
          connections: mode === 'all' ? 'all' : 'own',
          ignore: mode === 'ignoring tags' ? [/^TAG/i] : [],
          timeout: 60_000,
        });
  for (const statement of statements) await db.query(statement);
  if (!clean) return db.close();
  console.log('written');
  await once(process.stdin, 'data');
  const cleaning = clean();
  console.log('cleaning');
  await cleaning;
  console.log('cleaned');
}

main();
