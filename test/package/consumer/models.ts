import {
  AllowNull,
  BelongsTo,
  Column,
  DataType,
  ForeignKey,
  IsEmail,
  Model,
  Sequelize,
  Table,
  Unique,
} from 'sequelize-typescript';

@Table
export class Owner extends Model {
  @AllowNull(false) @IsEmail @Unique @Column(DataType.STRING) declare email: string;
}

@Table
export class Pet extends Model {
  @AllowNull(false) @Column(DataType.STRING) declare name: string;
  @ForeignKey(() => Owner) @AllowNull(false) @Column(DataType.INTEGER) declare ownerId: number;
  @BelongsTo(() => Owner) declare owner: Owner;
}

export const sequelize = new Sequelize({
  dialect: 'sqlite',
  storage: 'test.sqlite',
  logging: false,
  models: [Owner, Pet],
});
