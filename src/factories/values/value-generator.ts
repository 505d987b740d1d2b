import { TidyError } from '../errors';
import type { AnyModel, Attribute } from '../sequelize/internals';
import { getOrCreate } from '../support/collections';
import { Random } from '../support/random';
import { requirementsOf } from './model-requirements';
import { rangeOf, type ValueRange } from './value-ranges';

/** The values of one attribute. It goes through all of them before it repeats one. */
export class ValueSource {
  private readonly range: ValueRange;
  private position: number;
  private readonly varies: boolean;
  readonly isUnique: boolean;

  constructor(
    readonly model: AnyModel,
    readonly attribute: Attribute,
    seed: number | string | undefined,
  ) {
    const range = rangeOf(attribute);
    const typeName = typeof attribute.type === 'string' ? attribute.type : attribute.type.key;
    if (!range?.size)
      throw this.error(
        range
          ? 'its length and validators allow no value that can be made up'
          : `there is no obvious value of the type ${typeName}`,
      );
    const uniqueness = requirementsOf(model).uniqueness.get(attribute.fieldName);
    this.range = range;
    this.isUnique = uniqueness === 'alone';
    this.varies = uniqueness !== undefined || !range.isChoice;
    // Each process starts somewhere else. Numbers that need not be unique start low, where they are easy to read.
    const scatters = uniqueness !== undefined || (range.size > 2 ** 40 && typeof range.at(0) === 'string');
    this.position = scatters
      ? new Random(seed === undefined ? undefined : `${seed}:${model.name}.${attribute.fieldName}`).below(
          range.size,
        )
      : 0;
  }

  get size(): number {
    return this.range.size;
  }

  next(): unknown {
    const value = this.range.at(this.position);
    if (this.varies) this.position = (this.position + 1) % this.size;
    return value;
  }

  /** The next value, for when the usual one turns out to be taken. `leap` leaves a stretch that another process is using. */
  another(leap: boolean): unknown {
    this.position =
      (this.position + (leap ? new Random().below(this.size) : this.varies ? 0 : 1)) % this.size;
    return this.next();
  }

  error(problem: string, cause?: unknown): TidyError {
    const message = `Cannot make up a value for ${this.model.name}.${this.attribute.fieldName}: ${problem}. Give it one in the factory's definition or in the overrides.`;
    return new TidyError('CANNOT_GENERATE', message, { cause });
  }

  exhausted(): TidyError {
    return this.error(`it must be unique, and all ${this.size} values that it can have are taken`);
  }
}

/** Where factories get their values. Those without a seed share one. */
export class ValueGenerator {
  private readonly sources = new WeakMap<AnyModel, Map<string, ValueSource>>();

  constructor(readonly seed?: number | string) {}

  sourceOf(model: AnyModel, attribute: Attribute): ValueSource {
    return getOrCreate(
      getOrCreate(this.sources, model, () => new Map<string, ValueSource>()),
      attribute.fieldName,
      () => new ValueSource(model, attribute, this.seed),
    );
  }
}
