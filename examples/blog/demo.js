const { spawnSync } = require('node:child_process');
const { join } = require('node:path');
const { loadFixtures, trackCreated } = require('sequelize-tidy');
const { publish } = require('./blog');
const { db } = require('./models');
const seed = require('./seed');

async function showCounts(moment) {
  const counts = await Promise.all(
    Object.values(db.models).map(async (model) => `${model.tableName} ${await model.count()}`),
  );
  console.log(`\n${moment.padEnd(16)} ${counts.join(', ')}\n`);
}

async function demo() {
  await seed();
  await showCounts('Before the test:');

  const clean = trackCreated(db);
  await loadFixtures(db, join(__dirname, 'fixtures'));
  await publish('bob@example.test', 'A first post', ['news', 'introductions']);
  await showCounts('After the test:');

  await clean();
  await showCounts('After clean():');
}

// Node reads NODE_DEBUG only as it starts.
if (process.env.NODE_DEBUG?.includes('sequelize-tidy')) demo();
else
  process.exitCode = spawnSync(process.execPath, [__filename], {
    stdio: 'inherit',
    env: { ...process.env, NODE_DEBUG: 'sequelize-tidy' },
  }).status;
