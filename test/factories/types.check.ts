// Compiled by types.test.ts, and never run. Each line under @ts-expect-error must fail to compile.
import {
  Model,
  type CreationOptional,
  type ForeignKey,
  type InferAttributes,
  type InferCreationAttributes,
  type ModelStatic,
  type NonAttribute,
  type Sequelize,
} from 'sequelize';
import { expectTypeOf } from 'vitest';
import {
  checkFactories,
  type CreatedContext,
  defineFactory,
  type DefinitionContext,
  type Factory,
  type FactoryContext,
  loadFixtures,
  type Overrides,
  saveAll,
} from '../../src';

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

declare function hash(text: string): Promise<string>;

export async function checkDefinitions() {
  const users = defineFactory(
    User,
    async ({ sequence, overrides, transient }) => ({
      name: `${overrides.name ?? 'user'}${sequence}${await hash(transient.password ?? 'secret')}`,
      role: 'user',
    }),
    { default: true },
  );
  const posts: Factory<Post> = defineFactory(Post, ({ sequence }: FactoryContext) => ({
    title: `${sequence}`,
  }));
  const authors = users.afterCreate((user, { transient, transaction }) =>
    posts.createList(transient.posts ?? 1, { author: user }, { transaction }),
  );
  const typed = defineFactory(User, ({ transient }: DefinitionContext<User, { shout: boolean }>) => ({
    name: transient.shout ? 'A' : 'a',
  })).afterCreate((user, { transient }: CreatedContext<{ posts: number }>) =>
    posts.createList(transient.posts ?? 1, { author: user }),
  );

  expectTypeOf(await authors.create({}, { transient: { posts: 3 }, hooks: false })).toEqualTypeOf<User>();
  expectTypeOf(await users.createList(3, ({ index }) => ({ name: `${index}`, role: 'admin' }))).toEqualTypeOf<
    User[]
  >();
  expectTypeOf(
    await posts.reuse(typed.build()).create({ author: { $where: { name: 'Ann' } } }),
  ).toEqualTypeOf<Post>();
  expectTypeOf(posts.attributes().title).toEqualTypeOf<string | undefined>();
  expectTypeOf(users.attributes()).resolves.toHaveProperty('name');
  expectTypeOf((await checkFactories(db))[0].error?.code).toExtend<string | undefined>();
  await typed.create({}, { transient: { shout: true, posts: 2 } });
  defineFactory(db.define('Untyped', {}), async ({ overrides }) => ({ name: overrides.name.trim() }))
    .attributes()
    .then(() => {});

  defineFactory(User, ({ sequence }) => (sequence > 1 ? { name: 'a' } : { name: 'b', role: 'admin' }));
  defineFactory(User, async ({ sequence }) => (sequence > 1 ? { name: 'a' } : { name: 'b', role: 'admin' }));
  expectTypeOf([{ title: 'a' }].map(posts.build)).toEqualTypeOf<Post[]>();

  const annotated: Factory<User> = defineFactory(User, () => ({ role: 'admin' }));
  const make = <M extends Model>(factory: Factory<M>, overrides: Overrides<M>) =>
    factory.with(overrides).create(overrides);
  const bare = <M extends Model>(model: ModelStatic<M>): Factory<M> => defineFactory(model);
  await bare(User).create();
  await defineFactory<User>(User, async () => ({ name: 'a' })).create();
  await make(
    annotated.with(() => JSON.parse('{}')),
    { name: 'a' },
  );

  // @ts-expect-error mistyped in an async definition
  defineFactory(User, async () => ({ role: 'owner' }));
  // @ts-expect-error only misspelt, in a function
  await users.createList(2, () => ({ nmae: 'x' }));
  // @ts-expect-error a misspelt transient value
  await typed.create({}, { transient: { psts: 2 } });
  // @ts-expect-error a mistyped one
  typed.build({}, { transient: { shout: 'yes' } });
  // @ts-expect-error misspelt in an async definition
  defineFactory(User, async () => ({ name: 'Ann', rol: 'admin' }));
  // @ts-expect-error misspelt in the function of a list
  await users.createList(3, () => ({ name: 'Ann', rol: 'admin' }));
  // @ts-expect-error misspelt in what a definition reads
  defineFactory(User, ({ overrides }) => ({ name: overrides.nmae }));
  await posts.create({ authorId: { $where: { name: 'Ann' } } });
  // @ts-expect-error no foreign key
  await posts.create({ title: { $where: { name: 'Ann' } } });
  // @ts-expect-error misspelt in $where
  await posts.create({ author: { $where: { nmae: 'Ann' } } });
}
