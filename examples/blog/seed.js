const { db, Post } = require('./models');

/** The seed rows, which every test can count on and none may remove. */
module.exports = async function seed() {
  await db.sync();
  await Post.create(
    { title: 'Welcome', author: { email: 'admin@example.test' }, tags: [{ label: 'news' }] },
    { include: ['author', 'tags'] },
  );
};
