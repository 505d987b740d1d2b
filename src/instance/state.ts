import type { Sequelize } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import { TidyError } from '../errors';
import { internals } from '../sequelize/internals';
import { Pool } from '../sequelize/pool';
import { getOrCreate } from '../support/collections';
import { VERSION } from '../support/version';
import { CatalogueCache } from './catalogue-cache';
import { OpenTransactions } from './open-transactions';
import { Pipeline } from './pipeline';

const STATE = Symbol.for('sequelize-tidy.state');

/** Names something that a tracker or the writer keeps for each instance. By text, since copies share no class. */
export interface StateKey<T> {
  name: string;
  create?(instance: InstanceState): T;
}

export interface StatePart<T> extends StateKey<T> {
  create(instance: InstanceState): T;
}

/** All that this package knows about one Sequelize instance. Every copy of this version finds the same one. */
export class InstanceState {
  /** Other versions read `version` and `isTracked`, so these two never change. */
  readonly version: string = VERSION;
  readonly catalogues: CatalogueCache;
  readonly transactions: OpenTransactions;
  readonly pipeline: Pipeline;
  readonly pool: Pool;
  private readonly parts = new Map<string, unknown>();

  private constructor(
    readonly db: Sequelize,
    readonly dialect: Dialect,
  ) {
    this.catalogues = new CatalogueCache();
    this.transactions = new OpenTransactions(db, dialect, () => this.catalogues.invalidate());
    this.pipeline = new Pipeline(db, dialect, this.transactions, this.catalogues);
    this.pool = new Pool(internals(db).connectionManager);
  }

  static of(db: Sequelize, dialect: Dialect): InstanceState {
    const found = Reflect.get(db, STATE) as InstanceState | undefined;
    if (found?.version === VERSION) return found;
    if (found?.isTracked) {
      throw new TidyError(
        'VERSION_CONFLICT',
        `sequelize-tidy ${found.version} is tracking this Sequelize instance, and would not see what version ${VERSION} does. ` +
          'Nothing was changed. Install one version: "npm ls sequelize-tidy" shows where each comes from.',
      );
    }
    const state = new InstanceState(db, dialect);
    Object.defineProperty(db, STATE, { value: state, configurable: true });
    return state;
  }

  get isTracked(): boolean {
    return this.pipeline.isInUse;
  }

  part<T>(part: StatePart<T>): T {
    return getOrCreate(this.parts, part.name, () => part.create(this)) as T;
  }

  find<T>({ name }: StateKey<T>): T | undefined {
    return this.parts.get(name) as T | undefined;
  }

  /** The next {@link part} makes it anew. */
  discard({ name }: StateKey<unknown>): void {
    this.parts.delete(name);
  }
}
