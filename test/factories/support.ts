import { DataTypes } from 'sequelize';
import { defineFactory } from '../../src';
import { openDatabase } from '../support/databases';

export const notOwner = ({ owner }) => !owner;

/** Tables as migrations make them. `model` maps one with no constraint at all, as `model:generate` does. */
export async function migrated(target, ...statements) {
  const database = await openDatabase(target);
  await database.sql(...statements);
  const model = (name, attributes = {}, options = {}) =>
    database.db.define(name, attributes, { freezeTableName: true, timestamps: false, ...options });
  return {
    ...database,
    model,
    factory: (...parameters) => defineFactory(model(...parameters)),
    count: async (table) => Number((await database.sql(`SELECT count(*) AS n FROM ${table}`))[0].n),
  };
}

export const { BOOLEAN, DATE, DATEONLY, DECIMAL, INTEGER, STRING, UUID, VIRTUAL } = DataTypes;
export const required = (type, more) => ({ type, allowNull: false, ...more });

/** MySQL 8 passes over a `REFERENCES` that stands with its column. */
export const refers = (column, table) => `FOREIGN KEY (${column}) REFERENCES ${table} (id)`;
