/** Calls `make` the first time, and gives its result from then on. */
export function once<T extends object>(make: () => T): () => T {
  let value: T | undefined;
  return () => (value ??= make());
}
