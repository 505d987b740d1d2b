import { TidyError } from '../errors';
import type { AnyModel, Attribute } from '../sequelize/internals';
import { getOrCreate } from '../support/collections';
import { Random } from '../support/random';
import { blueprintOf } from './blueprint';
import { spaceOf, type Space } from './spaces';

/** The values of one attribute. It goes through all of them before it repeats one. */
export class Supply {
  private readonly space: Space;
  private position: number;
  private readonly varies: boolean;
  readonly isUnique: boolean;

  constructor(
    readonly model: AnyModel,
    readonly attribute: Attribute,
    seed: number | string | undefined,
  ) {
    const space = spaceOf(attribute);
    const typeName = typeof attribute.type === 'string' ? attribute.type : attribute.type.key;
    if (!space?.size)
      throw this.error(
        space
          ? 'its length and validators allow no value that can be made up'
          : `there is no obvious value of the type ${typeName}`,
      );
    const uniqueness = blueprintOf(model).uniqueness.get(attribute.fieldName);
    this.space = space;
    this.isUnique = uniqueness === 'alone';
    this.varies = uniqueness !== undefined || !space.isChoice;
    // Each process starts somewhere else. Numbers that need not be unique start low, where they are easy to read.
    const scatters = uniqueness !== undefined || (space.size > 2 ** 40 && typeof space.at(0) === 'string');
    this.position = scatters
      ? new Random(seed === undefined ? undefined : `${seed}:${model.name}.${attribute.fieldName}`).below(
          space.size,
        )
      : 0;
  }

  get size(): number {
    return this.space.size;
  }

  next(): unknown {
    const value = this.space.at(this.position);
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
    return new TidyError('CANNOT_GENERATE', message, cause === undefined ? {} : { cause });
  }

  exhausted(): TidyError {
    return this.error(`it must be unique, and all ${this.size} values that it can have are taken`);
  }
}

/** Where factories get their values. Those without a seed share one. */
export class Generator {
  private readonly supplies = new WeakMap<AnyModel, Map<string, Supply>>();

  constructor(readonly seed?: number | string) {}

  supplyOf(model: AnyModel, attribute: Attribute): Supply {
    return getOrCreate(
      getOrCreate(this.supplies, model, () => new Map<string, Supply>()),
      attribute.fieldName,
      () => new Supply(model, attribute, this.seed),
    );
  }
}
