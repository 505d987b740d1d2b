const assert = require('node:assert');
const { join } = require('node:path');
const { DataTypes, Sequelize } = require('sequelize');
const { loadFixtures, trackChanges, trackCreated, trackInTransaction } = require('sequelize-tidy');

/** The design line with each tracker, for whichever runner's functions are given. */
module.exports = function suite({ describe, it, beforeEach, afterEach, beforeAll, afterAll }) {
  for (const track of [trackCreated, trackChanges, trackInTransaction]) {
    describe(track.name, () => {
      const db = new Sequelize({ dialect: 'sqlite', logging: false });
      const User = db.define('User', {
        email: { type: DataTypes.STRING, unique: true },
        settings: DataTypes.JSON,
      });
      const clean = track(db);
      beforeAll(() =>
        db
          .sync()
          .then(() => User.create({ email: 'standing' }))
          .then(clean.keep),
      );
      beforeEach(() =>
        loadFixtures(db, [join(__dirname, 'users.js'), { text: 'User: [{ email: from yaml }]' }]),
      );
      afterEach(clean);
      afterAll(clean.stop);

      for (const title of ['the first test', 'the second test']) {
        it(title, async () => {
          await User.create({ email: 'created' });
          assert.equal(await User.count(), 4);
        });
      }
    });
  }
};
