import assert from 'node:assert';
import { afterEach, it } from 'node:test';
import { Sequelize } from 'sequelize';
import { trackCreated } from 'sequelize-tidy';

const db = new Sequelize({ dialect: 'sqlite', logging: false });
const Note = await db.define('Note', {}).sync();

const clean = trackCreated(db);
afterEach(clean);

for (const title of ['first', 'second']) {
  it(title, async () => {
    await Note.create();
    assert.equal(await Note.count(), 1);
  });
}
