import assert from 'node:assert';
import { afterEach, before, it } from 'node:test';
import { defineFactory, loadFixtures, trackCreated, type Cleaner } from 'sequelize-tidy';
import { Owner, Pet, sequelize } from './models';

before(() => sequelize.sync());

const clean: Cleaner = trackCreated(sequelize, { ignore: [] });
afterEach(clean);

for (const title of ['first', 'second']) {
  it(title, async () => {
    const pet: Pet = await defineFactory(Pet).create({ name: 'Rex' });
    const fixtures = await loadFixtures(sequelize, {
      data: { Pet: { tom: { name: 'Tom', owner: pet.ownerId } } },
    });
    assert.equal(fixtures.get('tom', Pet).ownerId, pet.owner.id);
    assert.deepEqual([await Owner.count(), await Pet.count()], [1, 2]);
  });
}
