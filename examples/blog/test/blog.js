const assert = require('node:assert/strict');
const { join } = require('node:path');
const { afterEach, before, beforeEach, it } = require('node:test');
const { defineFactory, loadFixtures, trackCreated } = require('sequelize-tidy');
const { publish, titlesTagged } = require('../blog');
const { db, Post, User } = require('../models');
const seed = require('../seed');

const clean = trackCreated(db);
let fixtures;

before(() => seed().then(clean.keep));
beforeEach(async () => {
  fixtures = await loadFixtures(db, join(__dirname, '..', 'fixtures'));
});
afterEach(clean);

it('publishes a post by a known author', async () => {
  const post = await publish('ann@example.test', 'Second thoughts', ['news', 'essays']);
  assert.equal(post.authorId, fixtures.get('ann').id);
  assert.deepEqual(await titlesTagged('news'), ['Hello', 'Second thoughts', 'Welcome']);
});

it('leaves untagged posts out of a listing', async () => {
  await defineFactory(Post).createList(3);
  assert.deepEqual(await titlesTagged('greetings'), ['Hello']);
});

it('starts from the standing rows and the fixtures, whatever ran before', async () => {
  assert.deepEqual([await User.count(), await Post.count()], [2, 2]);
});
