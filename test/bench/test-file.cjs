// What a test file does in a process of its own: `node test-file.cjs <url> <contender> <tables> <tests> <rows>`.
const { DataTypes, Sequelize } = require('sequelize');

const [url, contender, ...counts] = process.argv.slice(2);
const [tables, tests, rows] = counts.map(Number);
const db = new Sequelize(url, { logging: false });
const models = [];
for (let index = 0; index < tables; index++) {
  models.push(db.define(`t${index}`, { name: DataTypes.STRING }, { freezeTableName: true }));
  if (index % 5 > 0) models[index].belongsTo(models[index - 1], { as: 'parent', foreignKey: 'parentId' });
}

function bareHook() {
  const created = [];
  db.addHook('afterCreate', (row) => void created.push(row));
  return async () => {
    for (const model of models.slice(0, 5).reverse())
      await model.destroy({
        where: { id: created.filter((row) => row instanceof model).map(({ id }) => id) },
      });
    created.length = 0;
  };
}

/** It patches the driver, and has one client for all. Sequelize would close that after asking for the version. */
async function transactionalTests() {
  const { testTransaction } = require('pg-transactional-tests');
  await db.authenticate();
  await db.connectionManager.pool.destroyAllNow();
  // As in a suite's beforeAll and beforeEach.
  testTransaction.start();
  testTransaction.start();
  const clean = () => testTransaction.rollback().then(() => testTransaction.start());
  return Object.assign(clean, { close: () => testTransaction.close() });
}

const OTHERS = { untracked: () => undefined, hook: bareHook, 'pg-transactional-tests': transactionalTests };

async function main() {
  const clean = await (OTHERS[contender] ?? require('sequelize-tidy')[contender])(db);
  let [writing, cleaning] = [0, 0];
  await db.authenticate();
  for (let test = 0; test < tests; test++) {
    const start = performance.now();
    for (let index = 0, last; index < rows; index++)
      last = await models[index % 5].create({ name: 'row', ...(index % 5 > 0 && { parentId: last.id }) });
    writing += performance.now() - start;
    if ((await models[0].count()) !== rows / 5) throw new Error('A test found other rows than its own.');
    const end = performance.now();
    await clean?.();
    cleaning += performance.now() - end;
  }
  await clean?.close?.();
  await db.close();
  console.log(JSON.stringify({ writing: writing / tests, whole: (writing + cleaning) / tests }));
}

main();
