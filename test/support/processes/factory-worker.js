const { DataTypes, Sequelize } = require('sequelize');
const { defineFactory } = require('sequelize-tidy');

const db = new Sequelize(process.argv[2], { logging: false });
const unique = (type) => ({ type, allowNull: false, unique: true });
const Seat = db.define(
  'Seat',
  { code: unique(DataTypes.STRING(2)), number: unique(DataTypes.SMALLINT), name: unique(DataTypes.STRING) },
  { tableName: 'seats', timestamps: false },
);

async function main() {
  // The same seed in every worker is the worst case: they all start from the same values.
  const seats = defineFactory(Seat, undefined, process.argv[3] ? { seed: 1 } : {});
  for (let round = 0; round < 10; round++) await Promise.all([seats.create(), seats.createList(14)]);
  await db.close();
}

main();
