const { DataTypes, Sequelize } = require('sequelize');

const db = new Sequelize({ dialect: 'sqlite', storage: ':memory:', logging: false });

const User = db.define('User', {
  email: { type: DataTypes.STRING, allowNull: false, unique: true, validate: { isEmail: true } },
});
const Post = db.define('Post', { title: { type: DataTypes.STRING, allowNull: false } });
const Tag = db.define('Tag', { label: { type: DataTypes.STRING, allowNull: false, unique: true } });

Post.belongsTo(User, {
  as: 'author',
  foreignKey: { name: 'authorId', allowNull: false },
  onDelete: 'RESTRICT',
});
Post.belongsToMany(Tag, { as: 'tags', through: 'PostTags' });

module.exports = { db, User, Post, Tag };
