const { db, Post, Tag, User } = require('./models');

/** The app's own code, which knows nothing of tests. */
async function publish(email, title, labels) {
  return db.transaction(async (transaction) => {
    const [author] = await User.findOrCreate({ where: { email }, transaction });
    const post = await Post.create({ title, authorId: author.id }, { transaction });
    await Tag.bulkCreate(
      labels.map((label) => ({ label })),
      { ignoreDuplicates: true, transaction },
    );
    await post.setTags(await Tag.findAll({ where: { label: labels }, transaction }), { transaction });
    return post;
  });
}

async function titlesTagged(label) {
  const posts = await Post.findAll({ include: { association: 'tags', where: { label } }, order: ['title'] });
  return posts.map((post) => post.title);
}

module.exports = { publish, titlesTagged };
