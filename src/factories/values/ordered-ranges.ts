import { DAY } from '../checks/operands';
import { counting, type ValueRange } from './counting';
import type { Limits } from './limits';
import type { ValueRules } from './value-rules';

export const dateOnly = (date: Date): string => date.toISOString().slice(0, 10);

export const timeOfDay = (milliseconds: number): string => new Date(milliseconds).toISOString().slice(11, 19);

/** The first and the last multiple of `step` that the limits allow, in steps. */
function stepsWithin({ min, max }: Limits, step: number): [number, number] {
  return [
    !min
      ? -Infinity
      : min.isOpen
        ? Math.floor(min.value / step + 1e-9) + 1
        : Math.ceil(min.value / step - 1e-9),
    !max
      ? Infinity
      : max.isOpen
        ? Math.ceil(max.value / step - 1e-9) - 1
        : Math.floor(max.value / step + 1e-9),
  ];
}

export function numbers(
  rules: ValueRules,
  lowest: number,
  highest: number,
  scale: number,
  present: (text: string) => unknown,
): ValueRange {
  const { limits } = rules;
  const min = Math.max(lowest, rules.number('min', lowest), limits.min?.value ?? lowest);
  const max = Math.min(highest, rules.number('max', highest), limits.max?.value ?? highest);
  // From 1 up where the range allows that and is not so small that every value counts.
  const start = min < 1 && max >= 1000 ? 1 : min;
  const step = Math.floor(max) - Math.ceil(start) >= 10 || rules.has('isInt') ? 1 : 10 ** -scale;
  const [firstAllowed, lastAllowed] = stepsWithin(limits, step);
  const last = Math.min(lastAllowed, Math.floor(max / step + 1e-9));
  // Below a check's upper bound, the type's whole depth would give values that nobody expects.
  const depth = limits.max && start < last - 2e6 && start < 0 ? last - 2e6 : -Infinity;
  const first = Math.max(firstAllowed, depth, Math.ceil(start / step - 1e-9));
  const size = last - first + 1;
  const turn = limits.max && first < -1000 ? Math.min(last, 1) - first : 0;
  return counting(size, (index) =>
    present(((first + ((index + turn) % size)) * step).toFixed(step === 1 ? 0 : scale)),
  );
}

/** A check may be in another time zone than the value, or name the present moment. */
function withMargin({ min, max }: Limits): Limits {
  if (min && max && max.value - min.value < 4 * DAY) return { min, max };
  return { min: min && { value: min.value + DAY }, max: max && { value: max.value - DAY } };
}

export function dates(rules: ValueRules, step: number, present: (date: Date) => unknown): ValueRange {
  const bound = (name: string): number | undefined =>
    rules.has(name)
      ? new Date((rules.argument(name) as string | undefined) ?? Date.now()).getTime()
      : undefined;
  const [after, before = Infinity] = [bound('isAfter'), bound('isBefore')];
  const [firstAllowed, lastAllowed] = stepsWithin(withMargin(rules.limits), step);
  const end = Math.min(before, (lastAllowed + 1) * step);
  const earliest = Math.max(
    firstAllowed * step,
    after === undefined ? -Infinity : (Math.floor(after / DAY) + 2) * DAY,
  );
  const usual = Math.min(Date.UTC(2020, 0, 1), end - 3650 * DAY);
  const first = after === undefined ? Math.max(usual, earliest) : earliest;
  // MySQL's TIMESTAMP ends in 2038.
  const span =
    step === DAY ? 1e6 * DAY : Math.max(DAY * 365, Math.min(6000 * DAY, Date.UTC(2038, 0, 1) - first));
  return counting(((end === Infinity ? first + span : end) - first) / step, (index) =>
    present(new Date(first + index * step)),
  );
}

export function times({ limits }: ValueRules): ValueRange {
  const [firstAllowed, lastAllowed] = stepsWithin(limits, 1000);
  const first = Math.max(0, firstAllowed);
  return counting(Math.min(86_399, lastAllowed) - first + 1, (index) => timeOfDay((first + index) * 1000));
}
