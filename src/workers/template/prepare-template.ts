import type { DatabaseServer } from '../../contracts/copies';
import { asTidyError, TidyError } from '../../errors';
import { CatalogueCache } from '../../instance/catalogue-cache';
import { bestEffort } from '../../support/best-effort';
import { now } from '../../support/clock';
import type { Project } from '../config/project';
import { withServer, withSessionAt } from '../connect';
import { type Entry, readInventory, setMark, withLock, writeMark } from '../inventory';
import { type Settings, settingsOf } from '../settings';
import { progress } from './progress';
import { currentUser, dropUnusedTemplates, hasMovedOn, recentUsers } from './prune';
import { type Recipe, recipeOf } from './recipe';

/** A template that is ready to be copied. */
export interface Prepared {
  /** The project's folder. */
  root: string;
  settings: Settings;
  family: string;
  template: string;
  wasBuilt: boolean;
}

const AN_HOUR = 3600 * 1000;

/** Seeders often give ids by hand, and leave the counter behind them. */
const advanceCounters = (settings: Settings, location: string): Promise<void> =>
  withSessionAt(settings, location, async (session) => {
    const { tables } = await new CatalogueCache().fresh(session);
    await session.dialect.counters.advance(
      session,
      tables.filter(({ external }) => !external),
    );
  });

async function build(
  server: DatabaseServer,
  settings: Settings,
  recipe: Recipe,
  name: string,
  user: string,
): Promise<void> {
  const started = now();
  const location = server.locationOf(name);
  await server.create(name, writeMark({ name, state: 'unfinished' }), recipe.source);
  progress.line(`building the template from ${recipe.origin}.`);
  try {
    await recipe.fill?.(location);
    await bestEffort('move the counters past the seeds', advanceCounters(settings, location));
    await server.seal(name);
    await setMark(server, { name, state: 'ready', users: { [user]: Date.now() } });
  } catch (error) {
    await bestEffort('drop a failed template', server.drop(name));
    progress.step('');
    throw error;
  }
  progress.line(`built ${name} in ${((now() - started) / 1000).toFixed(1)} s.`);
}

/** Never the name of an unfinished one, to which a migration that outlived its killed run may still be writing. */
function freeName(family: string, taken: Entry[]): string {
  const name = ['', ...'ghijklmnopqrstuvwxyz']
    .map((letter) => family + letter)
    .find((candidate) => !taken.some((entry) => entry.name === candidate || entry.template === candidate));
  if (name) return name;
  throw new TidyError(
    'PREPARE_FAILED',
    `Every name that starts with "${family}" is taken. Run: sequelize-tidy prepare --drop`,
  );
}

async function findOrBuild(
  server: DatabaseServer,
  settings: Settings,
  recipe: Recipe,
  family: string,
  user: string,
): Promise<{ template: string; wasBuilt: boolean }> {
  const all = await readInventory(server, settings.prefix);
  const members = all.filter((entry) => entry.family === family);
  const ready = members.find(({ template, mark }) => !template && mark?.state === 'ready');
  if (!ready?.mark) {
    const template = freeName(family, members);
    await build(server, settings, recipe, template, user);
    return { template, wasBuilt: true };
  }
  if (Date.now() - (ready.mark.users?.[user] ?? 0) > AN_HOUR || hasMovedOn(user, ready, all)) {
    const users = { ...Object.fromEntries(recentUsers(ready)), [user]: Date.now() };
    await setMark(server, { ...ready.mark, users });
  }
  return { template: ready.name, wasBuilt: false };
}

/** Builds the project's template unless it is there, and drops those that are no longer used. */
export async function prepareTemplate(project: Project): Promise<Prepared> {
  const settings = settingsOf(project);
  const user = currentUser();
  return withServer(settings, async (server) => {
    const recipe = await recipeOf(project, settings, server);
    const family = settings.prefix + recipe.hash;
    const found = await withLock(
      server,
      family,
      () => findOrBuild(server, settings, recipe, family, user),
      () => progress.line('waiting for another process, which is building or copying the template.'),
    );
    // Another role's may be out of reach.
    await bestEffort('drop unused templates', dropUnusedTemplates(server, settings.prefix));
    return { root: process.cwd(), settings, family, ...found };
  }).catch((error: unknown) => {
    throw asTidyError(error, 'PREPARE_FAILED', 'Could not prepare the template');
  });
}
