import { execFileSync } from 'node:child_process';
import { hostname } from 'node:os';
import type { DatabaseServer } from '../../contracts/copies';
import { restoring } from '../../session/transact';
import { unique } from '../../support/collections';
import { type Entry, readInventory, setMark } from '../inventory';
import { shortHash } from '../settings';

/** How long a template waits for a branch to come back to it. */
const KEPT_FOR = 7 * 24 * 3600 * 1000;

function branchName(): string {
  try {
    return execFileSync('git', ['symbolic-ref', '--short', 'HEAD'], { encoding: 'utf8', stdio: 'pipe' });
  } catch {
    // No git, no repository, or no branch.
    return '';
  }
}

/** One branch of one checkout needs one template at a time. */
export const currentUser = (): string => shortHash([hostname(), process.cwd(), branchName()].join('\0'));

/** Drops a template after its copies, unless a worker has one. The caller holds the family's lock. */
async function dropWithCopies(server: DatabaseServer, template: string, family: Entry[]): Promise<Entry[]> {
  const ours = family.filter(({ mark }) => mark);
  const copies = ours.filter((entry) => entry.template === template);
  const locked: string[] = [];
  const unlock = async (): Promise<void> => {
    for (const name of locked) await server.unlock(name);
  };
  return restoring(unlock, async () => {
    for (const { name } of copies) {
      if (!(await server.tryLock(name))) return [];
      locked.push(name);
    }
    const members = [...copies, ...ours.filter(({ name }) => name === template)];
    // A drop that is cut short must not leave half a database that looks ready.
    for (const { name } of members) {
      await setMark(server, { name, state: 'unfinished' });
      await server.drop(name);
    }
    return members;
  });
}

/** Drops our templates that `isWanted` refuses, with their copies. Those that another process is using stay. */
export async function dropTemplates(
  server: DatabaseServer,
  prefix: string,
  isWanted: (template: Entry, all: Entry[]) => boolean,
): Promise<string[]> {
  const all = await readInventory(server, prefix);
  const unwantedIn = (entries: Entry[]): string[] =>
    unique(entries.filter(({ mark }) => mark).map(({ name, template }) => template ?? name)).filter(
      (name) => !entries.some((entry) => entry.name === name && entry.mark && isWanted(entry, all)),
    );
  const dropped: Entry[] = [];
  for (const family of unique(all.map((entry) => entry.family))) {
    const membersOf = (entries: Entry[]): Entry[] => entries.filter((entry) => entry.family === family);
    if (unwantedIn(membersOf(all)).length === 0 || !(await server.tryLock(family))) continue;
    await restoring(
      () => server.unlock(family),
      async () => {
        const members = membersOf(await readInventory(server, prefix));
        for (const template of unwantedIn(members))
          dropped.push(...(await dropWithCopies(server, template, members)));
      },
    );
  }
  return dropped.map(({ name }) => name);
}

export const recentUsers = ({ mark }: Entry): [string, number][] =>
  Object.entries(mark?.users ?? {}).filter(([, usedAt]) => Date.now() - usedAt < KEPT_FOR);

/** Whether `user` has asked for another template since. */
export const hasMovedOn = (user: string, { mark }: Entry, all: Entry[]): boolean =>
  all.some((other) => (other.mark?.users?.[user] ?? 0) > (mark?.users?.[user] ?? 0));

/** Drops the templates that no branch has used lately, or that all have moved on from. */
export function dropUnusedTemplates(server: DatabaseServer, prefix: string): Promise<string[]> {
  return dropTemplates(server, prefix, (template, all) =>
    recentUsers(template).some(([user]) => !hasMovedOn(user, template, all)),
  );
}
