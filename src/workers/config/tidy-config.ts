import { existsSync } from 'node:fs';
import { types } from 'node:util';
import type { Options, Sequelize } from 'sequelize';
import { messageOf, TidyError } from '../../errors';
import { isPlainObject } from '../../support/collections';
import { importSettings } from '../../support/import-module';
import { checkOptions, listOf, oneOf, type Rule, rule } from '../../support/options';
import type { TrackCreatedOptions } from '../../trackers/created/options';
import { aReportMode } from '../../trackers/created/reports';
import { trackerRules } from '../../trackers/options';

export type TrackerName = 'changes' | 'transaction' | 'created';

export interface WorkerTrackerOptions extends Pick<
  TrackCreatedOptions,
  'restartIds' | 'timeout' | 'verify' | 'onUntracked' | 'onChangedRows'
> {
  /** Tables that are neither undone nor compared. */
  ignore?: readonly (string | RegExp)[];
  connections?: 'all';
}

/**
 * What `sequelize-tidy.config.js` exports. A sequelize-cli project needs none of it.
 *
 * @example
 * export default {
 *   database: 'postgres://localhost/app_test',
 *   prepare: 'npm run migrate',
 *   inputs: ['db/migrations/**'],
 * } satisfies TidyConfig;
 */
export interface TidyConfig {
  /** The database that the app's tests name. Default: sequelize-cli's `test` environment, else `DATABASE_URL`. */
  database?: string | Options;
  /** Fills the template: a function, or a shell command that gets it as `DATABASE_URL`. Default: migrations and seeders. */
  prepare?: string | ((db: Sequelize) => unknown);
  /** Globs of the files whose change calls for a new template. Default: the migrations and the seeders. */
  inputs?: string | readonly string[];
  /** What undoes each test. Default `'changes'`. */
  tracker?: TrackerName;
  /** The tracker's options. `restartIds` is on unless it is turned off here. */
  options?: WorkerTrackerOptions;
}

const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';

const RULES: Record<keyof TidyConfig, Rule> = {
  database: rule('a URL or Sequelize options', (value) => isText(value) || isPlainObject(value)),
  prepare: rule('a function or a shell command', (value) => isText(value) || typeof value === 'function'),
  inputs: rule('a glob or a list of globs', (value) => [value].flat().every(isText)),
  tracker: oneOf('changes', 'transaction', 'created'),
  options: rule('an object', isPlainObject),
};

// Models belong to one instance, and the options go to every worker.
const COMMON = {
  ...trackerRules,
  ignore: listOf('table names or regular expressions', (value) => isText(value) || types.isRegExp(value)),
};
const OPTION_RULES: Record<TrackerName, Record<string, Rule>> = {
  changes: { ...COMMON, connections: oneOf('all') },
  transaction: COMMON,
  created: { ...COMMON, onUntracked: aReportMode, onChangedRows: aReportMode },
};

const FILES = ['js', 'cjs', 'mjs', 'ts'].map((extension) => `sequelize-tidy.config.${extension}`);

/** From the working folder. */
export async function readTidyConfig(): Promise<{ file?: string; config: TidyConfig }> {
  const [file, other] = FILES.filter((name) => existsSync(name));
  if (file === undefined) return { config: {} };
  if (other) throw new TidyError('INVALID_CONFIG', `There is both ${file} and ${other}. Keep one.`);
  const config = (await importSettings(file)) as TidyConfig;
  try {
    checkOptions(file, config, RULES);
    const { tracker = 'changes', options = {} } = config;
    checkOptions<Record<string, unknown>>(
      `${file}, for the tracker '${tracker}'`,
      { ...options },
      OPTION_RULES[tracker],
    );
  } catch (error) {
    throw new TidyError('INVALID_CONFIG', messageOf(error));
  }
  return { file, config };
}
