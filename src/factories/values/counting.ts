/** The values that an attribute may be given, numbered from 0. */
export interface ValueRange {
  size: number;
  at(index: number): unknown;
  /** A short list, of which the first will do unless values must differ. */
  isChoice?: boolean | undefined;
  /** Two numbers may give one value, so `size` says nothing. */
  mayRepeat?: boolean | undefined;
}

/** Large enough that two processes do not meet, small enough to count exactly. */
export const LARGEST = 2 ** 47;

export const choice = (values: readonly unknown[]): ValueRange => ({
  size: values.length,
  at: (index) => values[index],
  isChoice: true,
});
export const counting = (size: number, at: ValueRange['at']): ValueRange => ({
  size: Math.max(0, Math.min(Math.floor(size), LARGEST)),
  at,
});
export const constant = (make: () => unknown): ValueRange => ({ size: 1, at: make, isChoice: true });

export function spell(index: number, alphabet: string, length: number): string {
  let text = '';
  for (let rest = index; text.length < length; rest = Math.floor(rest / alphabet.length))
    text = alphabet[rest % alphabet.length] + text;
  return text;
}

/** Without the values that `isAllowed` refuses. In a large range they are few, and a later one stands in. */
export function filtered(range: ValueRange, isAllowed: (value: unknown) => boolean): ValueRange {
  if (range.size <= 1000) {
    const values = Array.from({ length: range.size }, (_, index) => range.at(index));
    return { ...choice(values.filter(isAllowed)), isChoice: range.isChoice };
  }
  const at = (index: number): unknown => {
    let next = index;
    while (next < index + 1000 && !isAllowed(range.at(next % range.size))) next++;
    return range.at(next % range.size);
  };
  return { ...range, at, mayRepeat: true };
}
