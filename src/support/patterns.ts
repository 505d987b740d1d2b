import { types } from 'node:util';

const WRITTEN = /^\/([^]+)\/([dgimsuvy]*)$/;

/**
 * A regular expression, or one that is written as `/…/`, as it has to be in a flag and in the journal.
 * Undefined for anything else.
 */
export function patternOf(entry: unknown): RegExp | undefined {
  if (types.isRegExp(entry)) return entry;
  const [, source, flags] = (typeof entry === 'string' && WRITTEN.exec(entry)) || [];
  try {
    return source === undefined ? undefined : new RegExp(source, flags);
  } catch {
    // It may yet be the name of a table.
    return undefined;
  }
}

/** Whether the entry is a pattern that finds one of these names. Unlike `test`, `search` keeps no state. */
export function matchesAny(entry: unknown, ...names: string[]): boolean {
  const pattern = patternOf(entry);
  return pattern !== undefined && names.some((name) => name.search(pattern) >= 0);
}
