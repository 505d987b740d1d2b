import { lazy } from '../../support/lazy';
import { Random } from '../../support/random';
import { LARGEST, type ValueRange } from './counting';

const TRIES = 300;
/** What `.` and `[^x]` may become: first letters and digits, since the text should be plain to read. */
const ALPHABETS = [['az', '09'], ['az', 'AZ', '09'], [' ~'], [' \ud7ff']];

/** Texts for `pattern` that pass `accepts`. Undefined if none turns up. */
export function matching(
  pattern: RegExp,
  [shortest, longest]: [number, number],
  accepts: (text: string) => boolean,
): ValueRange | undefined {
  const RandExp = lazy.randexp();
  for (const alphabet of ALPHABETS) {
    let maker: InstanceType<typeof RandExp>;
    try {
      // Its reader knows neither named groups nor lookbehind.
      maker = new RandExp(pattern.source.replace(/\(\?<\w+>/g, '(').replace(/\(\?<(?=[=!])/g, '(?'));
    } catch {
      return undefined;
    }
    maker.defaultRange.subtract(32, 126);
    for (const ends of alphabet) maker.defaultRange.add(ends.charCodeAt(0), ends.charCodeAt(1));
    const find = (index: number): string | undefined => {
      const random = new Random(index);
      maker.randInt = (from, to) => from + random.below(to - from + 1);
      for (let tries = 0; tries < TRIES; tries++) {
        // How often `+` and `*` repeat. Those of a pattern have to share the length.
        maker.max = Math.ceil(Math.min(longest, shortest + 16) / (1 + (tries % 4)));
        const text = maker.gen();
        if (text.length >= shortest && text.length <= longest && accepts(text)) return text;
      }
      return undefined;
    };
    const first = find(0);
    if (first !== undefined) return { size: LARGEST, at: (index) => find(index) ?? first, mayRepeat: true };
  }
  return undefined;
}
