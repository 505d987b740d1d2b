import { lazy } from './lazy';

/** ` Did you mean "x"?` for the nearest candidate, or nothing if none is near. */
export function suggest(name: string, candidates: Iterable<string>): string {
  const { distance } = lazy.levenshtein();
  let nearest: string | undefined;
  let least = Math.max(2, Math.floor(name.length / 2)) + 1;
  for (const candidate of candidates) {
    const edits = distance(name.toLowerCase(), candidate.toLowerCase());
    if (edits < least) [nearest, least] = [candidate, edits];
  }
  return nearest === undefined ? '' : ` Did you mean "${nearest}"?`;
}
