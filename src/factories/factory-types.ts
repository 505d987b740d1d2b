import type { Attributes, ForeignKey, Model, Transaction } from 'sequelize';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- what has no declared type can be used as it is
export type Untyped = Record<string, any>;

/** The one existing row that has these values. */
interface Where<M extends Model = Model> {
  $where: string extends keyof Attributes<M> ? Record<string, unknown> : Partial<Attributes<M>>;
}

type Related<T> = T extends readonly (infer Item extends Model)[]
  ? readonly (Item | Overrides<Item> | Where<Item>)[]
  : T extends Model
    ? T | Overrides<T> | Where<T>
    : T;

type Associations<M extends Model> = {
  [
    Key in Exclude<keyof M, keyof Model> as NonNullable<M[Key]> extends Model | readonly Model[] ? Key : never
  ]?: Related<M[Key]>;
};

type ForeignKeyBrand = Exclude<keyof ForeignKey<number>, keyof number>;

/** A foreign key is declared as `ForeignKey<…>`, or else known by its name. */
type ColumnValues<Values> = {
  [Key in keyof Values]?:
    | Values[Key]
    | (ForeignKeyBrand extends keyof NonNullable<Values[Key]>
        ? Where
        : Key extends `${string}${'Id' | '_id'}`
          ? Where
          : never);
};

/** Either would pass for an object whose keys are all optional. */
interface NoFunctionOrPromise {
  [Symbol.hasInstance]?: never;
  [Symbol.toStringTag]?: never;
}

/** Values for some of a model's attributes, and instances or values for some of its associations. */
export type Overrides<M extends Model> = string extends keyof Attributes<M>
  ? Record<string, unknown>
  : Omit<ColumnValues<Attributes<M>>, keyof Associations<M>> & Associations<M> & NoFunctionOrPromise;

export interface FactoryContext {
  /** Counts the rows that this factory, and those made from it, have built; from 1. */
  sequence: number;
}

/** All that a definition is given. */
export interface DefinitionContext<
  M extends Model = Model,
  Transient extends object = Untyped,
> extends FactoryContext {
  /** The row's place in its list; from 0. */
  index: number;
  /** The values that the call, and each later `with` that is no function, have given. */
  overrides: string extends keyof Attributes<M>
    ? Untyped
    : Omit<Overrides<M>, keyof Attributes<M>> & Partial<Attributes<M>>;
  /** The call's `transient` option: values for the factory, and not for the row. */
  transient: Partial<Transient>;
  /** The call's `transaction` option. */
  transaction: Transaction | undefined;
}

export interface CreatedContext<Transient extends object = Untyped> {
  transient: Partial<Transient>;
  /** The one that the row is being written in. */
  transaction: Transaction;
}

type KeysOf<Values> = 0 extends 1 & Values ? never : Values extends unknown ? keyof Values : never;

/** TypeScript does not look for misspelt keys in what a function returns unless it is made to. */
type Refusing<Keys> = [Keys] extends [never] ? unknown : { unknownAttribute: Keys };

/** What a definition may return. */
export type Defined<M extends Model> = Overrides<M> | Promise<Overrides<M>>;

export type Definition<M extends Model, Result, Transient extends object> = ((
  context: DefinitionContext<M, Transient>,
) => Result) &
  Refusing<Exclude<KeysOf<Awaited<Result>>, keyof Overrides<M>>>;

/** For code that is generic in its model, where the conditions in {@link Definition} cannot be worked out. */
export type GenericDefinition<M extends Model, Values, Transient extends object> = (
  context: DefinitionContext<M, Transient>,
) => Values & Record<Exclude<keyof Values, keyof Overrides<M>>, never>;

export type IsPromise<Result> = 0 extends 1 & Result
  ? false
  : [Result] extends [PromiseLike<unknown>]
    ? true
    : false;

export interface BuildOptions<Transient extends object = Untyped> {
  transient?: Partial<Transient>;
}

export interface SaveOptions {
  /** Write inside this transaction, and do not commit it. */
  transaction?: Transaction | undefined;
  /** `false` skips the models' hooks. Validators and the factories' `afterCreate` still run. */
  hooks?: boolean;
  /** Added to the options that the hooks of every row are given, over those of its factory. */
  hookOptions?: object | undefined;
}

export interface CreateOptions<Transient extends object = Untyped>
  extends BuildOptions<Transient>, SaveOptions {}

type PlainAttributes<M extends Model> = string extends keyof Attributes<M> ? Untyped : Partial<Attributes<M>>;

/** Declared values take the place of untyped ones. */
type Joined<A, B> = string extends keyof A ? B : string extends keyof B ? A : A & B;

/** `IsAsync` says whether a definition is. */
export interface Factory<
  M extends Model,
  Transient extends object = Untyped,
  IsAsync extends boolean = false,
> {
  /** A new factory, with these values over this one's. */
  with<const Result extends Defined<M>>(
    overrides: Definition<M, Result, Transient>,
  ): Factory<M, Transient, IsAsync extends true ? true : IsPromise<Result>>;
  with<const Values extends Overrides<M>>(
    overrides: GenericDefinition<M, Values, Transient>,
  ): Factory<M, Transient, IsAsync>;
  with(overrides: Overrides<M>): Factory<M, Transient, IsAsync>;
  /** A new factory that calls this for each of its rows once that is saved, in the same transaction. */
  afterCreate<More extends object = Transient>(
    callback: (instance: M, context: CreatedContext<More>) => unknown,
  ): Factory<M, Joined<Transient, More>, IsAsync>;
  /** A new factory that takes these rows wherever it needs a parent of their models, at any depth. */
  reuse(...rows: (Model | readonly Model[])[]): Factory<M, Transient, IsAsync>;
  /** An unsaved instance, with unsaved parents where its model requires them. It needs no database. */
  build<const Values extends Overrides<M>>(
    overrides?: Overrides<M> | Definition<M, Values, Transient>,
    options?: BuildOptions<Transient>,
  ): M;
  build(overrides?: Overrides<M>): M;
  buildList<const Values extends Overrides<M>>(
    count: number,
    overrides?: Overrides<M> | Definition<M, Values, Transient>,
    options?: BuildOptions<Transient>,
  ): M[];
  create<const Values extends Defined<M>>(
    overrides?: Overrides<M> | Definition<M, Values, Transient>,
    options?: CreateOptions<Transient>,
  ): Promise<M>;
  createList<const Values extends Defined<M>>(
    count: number,
    overrides?: Overrides<M> | Definition<M, Values, Transient>,
    options?: CreateOptions<Transient>,
  ): Promise<M[]>;
  /** Plain values for a request body: no keys, timestamps or parents. A promise of them if a definition is async. */
  attributes(
    overrides?: Overrides<M>,
    options?: BuildOptions<Transient>,
  ): IsAsync extends true ? Promise<PlainAttributes<M>> : PlainAttributes<M>;
}

export interface FactoryOptions {
  /** Makes the generated values the same on every run. */
  seed?: number | string;
  /** Use this factory wherever another needs a row of its model. */
  default?: boolean;
  /** Added to the options that the model's hooks are given, such as the acting user. */
  hookOptions?: object | undefined;
}
