// Compiled by types.test.ts, and never run. Each line under @ts-expect-error must fail to compile.
import {
  Model,
  type CreationOptional,
  type ForeignKey,
  type InferAttributes,
  type InferCreationAttributes,
  type NonAttribute,
  type Sequelize,
} from 'sequelize';
import { expectTypeOf } from 'vitest';
import { defineFactory, loadFixtures, saveAll } from '../../src';

class User extends Model<InferAttributes<User>, InferCreationAttributes<User>> {
  declare id: CreationOptional<number>;
  declare name: string;
  declare role: 'user' | 'admin';
  declare posts?: NonAttribute<Post[]>;
}

class Post extends Model<InferAttributes<Post>, InferCreationAttributes<Post>> {
  declare title: string;
  declare authorId: ForeignKey<number>;
  declare author?: NonAttribute<User>;
}

declare const db: Sequelize;

export async function check() {
  const users = defineFactory(User, ({ sequence }) => ({ name: `User ${sequence}`, role: 'user' }));
  const posts = defineFactory(Post, undefined, { seed: 1 });
  const ann = users
    .with({ role: 'admin' })
    .with(() => ({ role: 'user' }))
    .build({ id: 1, posts: [{ title: 'A' }, posts.build()] });

  expectTypeOf(ann).toEqualTypeOf<User>();
  expectTypeOf(users.buildList(2)).toEqualTypeOf<User[]>();
  expectTypeOf(await posts.create({ author: ann })).toEqualTypeOf<Post>();
  expectTypeOf(await posts.createList(2, { author: { name: 'Bob' } })).toEqualTypeOf<Post[]>();
  expectTypeOf(await saveAll(db, [posts.build(), ann])).toEqualTypeOf<[Post, User]>();
  expectTypeOf((await loadFixtures(db, 'x')).get('ann', User)).toEqualTypeOf<User>();
  defineFactory(db.define('Untyped', {}), () => ({ anything: 1 })).build({ goes: true });

  // @ts-expect-error misspelt
  users.build({ nmae: 'Ann' });
  // @ts-expect-error mistyped
  users.build({ name: 1 });
  // @ts-expect-error not one of the union
  users.with({ role: 'owner' });
  // @ts-expect-error misspelt beside a right one
  users.with({ name: 'Ann', rol: 'admin' });
  // @ts-expect-error misspelt in what a function returns
  users.with(() => ({ name: 'Ann', rol: 'admin' }));
  // @ts-expect-error misspelt in the definition
  defineFactory(User, () => ({ name: 'Ann', rol: 'admin' }));
  // @ts-expect-error an instance of another model
  await posts.create({ author: posts.build() });
  // @ts-expect-error misspelt in a parent
  await posts.create({ author: { nmae: 'Bob' } });
}
