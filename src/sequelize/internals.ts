import type {
  Association,
  Model,
  ModelAttributeColumnOptions,
  ModelStatic,
  Sequelize,
  Transaction,
} from 'sequelize';

/** A driver's own connection object. */
export type Connection = object;

type PoolCounts = Partial<Record<'waiting' | 'size' | 'using' | 'available', number>>;

export interface ConnectionManager {
  config: { replication?: { write?: object } | false; dialectOptions?: object };
  pool?: PoolCounts & {
    write?: PoolCounts;
    destroy(connection: Connection): Promise<void> | void;
    destroyAllNow(): Promise<void>;
  };
  /** SQLite's, in place of a pool. */
  connections?: Record<string, { close(done: (error: unknown) => void): void }>;
  versionPromise?: Promise<unknown> | null;
  /** The driver's module. */
  lib: { version?: string; VERSION?: string };
  getConnection(options?: { uuid?: string; type?: string }): Promise<Connection>;
  releaseConnection(connection: Connection): unknown;
  destroyConnection?(connection: Connection): Promise<void>;
  close(): Promise<void>;
  _connect(config: object): Promise<Connection>;
  _disconnect(connection: Connection): Promise<void>;
  _validate(connection: Connection): boolean;
}

interface Query {
  connection: Connection;
  options: { transaction?: Transaction | null };
  run(sql: string, parameters: unknown): Promise<unknown>;
}

type QueryClass = new (...parameters: never[]) => Query;

interface SequelizeInternals {
  connectionManager: ConnectionManager;
  dialect: {
    Query: QueryClass;
    queryGenerator: { escape(value: unknown, attribute: Attribute, options: object): string | number };
  };
  options: {
    storage?: string;
    /** 0 until it is known. */
    databaseVersion?: string | number;
    host?: string;
    schema?: string;
    searchPath?: string;
    timezone: string;
    logging?: unknown;
    benchmark?: boolean;
    omitNull?: boolean;
    retry?: { max?: number };
    hooks?: Record<string, unknown[] | undefined>;
    dialectOptions?: { prependSearchPath?: boolean };
  };
  log(...parameters: unknown[]): void;
  Sequelize: {
    _cls?: { get(key: string): Transaction | null | undefined; set(key: string, value: Transaction): void };
    _clsRun<T>(work: () => T): T;
    Transaction: new (db: Sequelize, options: object) => Transaction;
    Utils: { SequelizeMethod: new () => object; now(dialect: string): Date };
    literal(sql: string): object;
    Validator: Record<string, (text: string, ...parameters: unknown[]) => boolean>;
  };
}

export interface DataType {
  key?: string;
  options?: { length?: number | string; precision?: number; scale?: number; unsigned?: boolean };
  values?: readonly string[];
  type?: DataType;
}

export interface Attribute extends Omit<ModelAttributeColumnOptions, 'type' | 'validate'> {
  type: DataType | string;
  field: string;
  fieldName: string;
  validate?: Record<string, unknown>;
}

export type AnyModel = ModelStatic<Model>;

interface ModelInternals {
  rawAttributes: Record<string, Attribute>;
  tableAttributes: Record<string, Attribute>;
  uniqueKeys: Record<string, { fields: string[] }>;
  _indexes: {
    unique?: boolean;
    where?: unknown;
    fields?: (string | { name?: string; attribute?: string })[];
  }[];
  _timestampAttributes: { createdAt?: string; updatedAt?: string; deletedAt?: string };
  _schema?: string | null;
  _schemaDelimiter?: string;
  _defaultValues: Record<string, () => unknown>;
  options: { hooks?: Record<string, unknown[] | undefined>; validate?: object };
  runHooks(name: string, ...parameters: unknown[]): Promise<void>;
}

export interface InstanceInternals {
  dataValues: Record<string, unknown>;
  _previousDataValues: Record<string, unknown>;
  _changed: Set<string>;
  isNewRecord: boolean;
}

interface TransactionInternals {
  connection: Connection;
  finished?: string;
  parent?: Transaction;
  sequelize: Sequelize;
  _afterCommitHooks: ((this: Transaction, transaction: Transaction) => unknown)[];
}

/** Sequelize's four kinds of association, with the attributes on each side. */
export interface AssociationInternals extends Association {
  foreignKey: string;
  targetKey?: string;
  sourceKey?: string;
  sourceKeyAttribute?: string;
  otherKey?: string;
  scope?: Record<string, unknown>;
  through?: { model: AnyModel; scope?: Record<string, unknown> };
}

export const internals = (db: Sequelize): SequelizeInternals => db as unknown as SequelizeInternals;
export const modelInternals = (model: AnyModel): ModelInternals => model as unknown as ModelInternals;
export const instanceInternals = (instance: Model): InstanceInternals =>
  instance as unknown as InstanceInternals;

export const transactionInternals = (transaction: Transaction): TransactionInternals =>
  transaction as unknown as TransactionInternals;

export const associationsOf = (model: AnyModel): Record<string, AssociationInternals> => model.associations;

export const belongsTosOf = (model: AnyModel): AssociationInternals[] =>
  Object.values(associationsOf(model)).filter(({ associationType }) => associationType === 'BelongsTo');

/** Those of every model of the instance that this one belongs to. */
export const allAssociationsAround = (model: AnyModel): AssociationInternals[] =>
  Object.values(model.sequelize?.models ?? {}).flatMap((other) => Object.values(associationsOf(other)));

export const sourceKeyOf = ({ sourceKeyAttribute, sourceKey, source }: AssociationInternals): string =>
  sourceKeyAttribute ?? sourceKey ?? source.primaryKeyAttribute;

export const targetKeyOf = ({ targetKey, target }: AssociationInternals): string =>
  targetKey ?? target.primaryKeyAttribute;

/** Whether a value is SQL to be evaluated: `literal`, `fn` and their kin. */
export const isSqlExpression = (db: Sequelize, value: unknown): boolean =>
  value instanceof internals(db).Sequelize.Utils.SequelizeMethod;

/** Shows a statement of ours wherever the app shows its own. */
export function logStatement(db: Sequelize, sql: string): void {
  const { logging, benchmark } = internals(db).options;
  if (logging) internals(db).log(`Executing (tidy): ${sql}`, ...(benchmark ? [0] : []), { logging });
}
