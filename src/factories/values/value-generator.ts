import { messageOf, type TidyError } from '../../errors';
import type { AnyModel, Attribute } from '../../sequelize/internals';
import { getOrCreate } from '../../support/collections';
import { Random } from '../../support/random';
import { requirementsOf, type Uniqueness } from '../model-requirements';
import type { ValueRange } from './counting';
import { cannotGenerate } from './errors';
import { rangeOf } from './value-ranges';

/** The values of one attribute or column. It goes through all of them before it repeats one. */
export class ValueSource {
  private position: number;
  private readonly varies: boolean;
  readonly isUnique: boolean;
  /** Its values are spread so thinly that it is not worth asking whether one is taken. */
  readonly isSparse: boolean;

  /** `label` is as in `User.email`. */
  constructor(
    readonly label: string,
    readonly range: ValueRange,
    uniqueness: Uniqueness | undefined,
    seed: number | string | undefined,
  ) {
    if (range.size === 0)
      throw this.error('its type, checks and validators allow no value that can be made up');
    // The first of a short list is the likeliest to lie outside a partial index.
    const differs = uniqueness !== undefined && !(uniqueness === 'partly' && range.isChoice);
    this.isUnique = uniqueness === 'alone';
    this.varies = differs || !range.isChoice;
    // Each process starts somewhere else. Numbers that need not be unique start low, where they are easy to read.
    const scatters = differs || (range.size > 2 ** 40 && typeof range.at(0) === 'string');
    this.position = scatters
      ? new Random(seed === undefined ? undefined : `${seed}:${label}`).below(range.size)
      : 0;
    this.isSparse = scatters && range.size >= 2 ** 24 && !range.mayRepeat;
  }

  get size(): number {
    return this.range.size;
  }

  /** Where in the range the next value lies. */
  advance(): number {
    const { position } = this;
    if (this.varies) this.position = (position + 1) % this.size;
    return position;
  }

  next(): unknown {
    return this.range.at(this.advance());
  }

  /** Leaves a stretch that another process is using. */
  leap(): void {
    if (this.varies) this.position = new Random().below(this.size);
  }

  error(problem: string, cause?: unknown): TidyError {
    return cannotGenerate(this.label, problem, cause);
  }

  refusedBySetter(cause: unknown): TidyError {
    return this.error(`its setter refuses what was made up (${messageOf(cause)})`, cause);
  }

  exhausted(): TidyError {
    const all = this.range.mayRepeat
      ? 'the values that were tried'
      : `all ${this.size} values that it can have`;
    return this.error(`it must be unique, and ${all} are taken`);
  }
}

/** Where factories get their values. Those without a seed share one. */
export class ValueGenerator {
  private readonly sources = new WeakMap<object, Map<string, ValueSource | null>>();

  constructor(readonly seed?: number | string) {}

  /** The one that is kept for `owner` under `key`. */
  kept<Source extends ValueSource | null>(owner: object, key: string, create: () => Source): Source {
    return getOrCreate(
      getOrCreate(this.sources, owner, () => new Map<string, ValueSource | null>()),
      key,
      create,
    ) as Source;
  }

  /** Going by the model alone. Null if only the table can tell what the type is. */
  sourceOf(model: AnyModel, attribute: Attribute): ValueSource | null {
    const { fieldName } = attribute;
    return this.kept(model, fieldName, () => {
      const range = rangeOf(attribute);
      const uniqueness = requirementsOf(model).uniqueness.get(fieldName);
      return range ? new ValueSource(`${model.name}.${fieldName}`, range, uniqueness, this.seed) : null;
    });
  }
}
