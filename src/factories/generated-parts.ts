import type { Model, Transaction } from 'sequelize';
import { VERSION } from '../support/version';
import type { RequiredParent } from './declared-parents';
import type { ValueGenerator, ValueSource } from './values/value-generator';

export type Values = Record<string, unknown>;

export interface MadeUpValue {
  source: ValueSource;
  /** As the instance held it. The app may have replaced it since. */
  held: unknown;
}

/** What a factory made up for an instance, as against what it was told, and what it has left for the save. */
export interface GeneratedParts {
  given: Values;
  /** By attribute name. */
  values: Map<string, MadeUpValue>;
  /** The values of attributes whose default is a random UUID. */
  randomKeys?: Map<string, unknown>;
  parents: [RequiredParent, Model][];
  /** The conditions of `$where`, each with the name of its attribute or association. */
  lookups: [string, Values][];
  generator: ValueGenerator;
  reused: readonly Model[];
  /** It was made for another instance, and so belongs in that one's schema. */
  isImplied: boolean;
  hookOptions?: object | undefined;
  afterCreate?: ((transaction: Transaction) => Promise<void>) | undefined;
}

const PARTS = Symbol.for(`sequelize-tidy.generated parts ${VERSION}`);

/** Out of sight on the instance itself. With thousands of rows, a WeakMap slows every garbage collection. */
export const generatedParts = {
  get: (instance: Model): GeneratedParts | undefined =>
    Reflect.get(instance, PARTS) as GeneratedParts | undefined,
  set: (instance: Model, value: GeneratedParts): void =>
    void Object.defineProperty(instance, PARTS, { value }),
};

/** For a row that only a save finds to be needed beside another. */
export const noParts = ({
  generator,
  reused,
}: Pick<GeneratedParts, 'generator' | 'reused'>): GeneratedParts => ({
  given: {},
  values: new Map(),
  parents: [],
  lookups: [],
  generator,
  reused,
  isImplied: true,
});
