import type { Attribute } from '../../sequelize/internals';
import { validatorArguments } from '../../sequelize/validators';
import type { Limits } from './limits';

export type Described = Pick<Attribute, 'fieldName' | 'type' | 'validate'>;

/** What an attribute's built-in validators and its column allow. */
export class ValueRules {
  constructor(
    readonly attribute: Described,
    readonly limits: Limits,
  ) {}

  has(...names: string[]): boolean {
    return names.some((name) => validatorArguments(this.attribute, name) !== undefined);
  }

  argument(name: string, position = 0): unknown {
    return validatorArguments(this.attribute, name)?.[position];
  }

  number(name: string, fallback: number, position = 0): number {
    const number = Number(this.argument(name, position) ?? fallback);
    // A list where a number belongs, as in `len: [[3, 5]]`, limits nothing in Sequelize either.
    return Number.isNaN(number) ? fallback : number;
  }

  /** The shortest and the longest, in a type that holds `limit`. */
  lengths(limit: number): [number, number] {
    const { shortest = 0, longest = Infinity } = this.limits;
    return [
      Math.max(shortest, this.number('len', 1)),
      Math.min(limit, longest, this.number('len', limit, 1)),
    ];
  }

  /** Those of these validators. */
  patterns(...names: string[]): RegExp[] {
    return names
      .filter((name) => this.argument(name) !== undefined)
      .map((name) => {
        const pattern = new RegExp(
          this.argument(name) as RegExp,
          this.argument(name, 1) as string | undefined,
        );
        // With these flags, each test would go on where the last had ended.
        return new RegExp(pattern, pattern.flags.replace(/[gy]/g, ''));
      });
  }
}
