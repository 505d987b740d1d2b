import type { DatabaseServer } from '../contracts/copies';
import { restoring } from '../session/transact';
import { sleep } from '../support/clock';
import { isPlainObject } from '../support/collections';
import { parseJson } from '../support/json';

/** What we note on each database that we make. */
export interface Mark {
  /** A database that was renamed, or restored under another name, is someone else's. */
  name: string;
  /** Only a `ready` one is used as it is. */
  state: 'unfinished' | 'ready' | 'in use';
  /** Of a template: when each branch of each checkout last asked for it. */
  users?: Record<string, number>;
  /** Of a copy: the digest of its fingerprint when it was made, and the test file that had it last. */
  digest?: string;
  file?: string;
}

/** A database whose name is of our kind: the prefix, a hash, perhaps a letter, and for a copy a number. */
export interface Entry {
  name: string;
  /** The prefix and the hash. Its lock covers the templates of that hash, and the making of their copies. */
  family: string;
  /** Of a copy. */
  template: string | undefined;
  /** Undefined if the database is not ours. */
  mark: Mark | undefined;
}

const SIGNATURE = 'made by sequelize-tidy';

export const writeMark = (mark: Mark): string => JSON.stringify({ [SIGNATURE]: 1, ...mark });

export const setMark = (server: DatabaseServer, mark: Mark): Promise<void> =>
  server.mark(mark.name, writeMark(mark));

function readMark(name: string, text: string | undefined): Mark | undefined {
  if (text === '') return { name, state: 'unfinished' };
  const mark = text === undefined ? undefined : parseJson(text);
  return isPlainObject(mark) && SIGNATURE in mark && mark.name === name
    ? (mark as unknown as Mark)
    : undefined;
}

export async function readInventory(server: DatabaseServer, prefix: string): Promise<Entry[]> {
  return [...(await server.list())].flatMap(([name, text]) => {
    const [, hash, letter, number] = /^([\da-f]{10})([g-z]?)(_\d+)?$/.exec(name.slice(prefix.length)) ?? [];
    const family = prefix + hash;
    return hash ? { name, family, template: number && family + letter, mark: readMark(name, text) } : [];
  });
}

/** Waits for as long as another process has the lock. That process is alive, or the lock would be gone. */
export async function withLock<T>(
  server: DatabaseServer,
  name: string,
  work: () => Promise<T>,
  onWait?: () => void,
): Promise<T> {
  for (let tries = 0; !(await server.tryLock(name)); tries++) {
    if (tries === 200) onWait?.();
    await sleep(20);
  }
  return restoring(() => server.unlock(name), work);
}
