const assert = require('node:assert');
const { afterEach, before, it } = require('node:test');
const { DataTypes, Sequelize } = require('sequelize');
const { loadFixtures, trackCreated } = require('sequelize-tidy');

const db = new Sequelize({ dialect: 'sqlite', logging: false });
const Note = db.define('Note', { body: DataTypes.STRING });
before(() => db.sync());

const clean = trackCreated(db);
afterEach(clean);

// Between them, these need every dependency that is loaded on demand.
for (const source of [{ text: 'body\n{{ 1 + 1 }}', format: 'csv' }, { text: '- body: a' }]) {
  it('starts from an empty table', async () => {
    await loadFixtures(db, source, { into: Note, template: true });
    assert.equal(await Note.count(), 1);
    await assert.rejects(loadFixtures(db, 'no/such/*.yml'), { code: 'SOURCE_NOT_FOUND' });
  });
}
