/* eslint-disable @typescript-eslint/no-require-imports -- `import()` would fail under Jest */
import type * as Csv from 'csv-parse/sync';
import type * as Levenshtein from 'fastest-levenshtein';
import type * as JsYaml from 'js-yaml';
import type * as Jsonc from 'jsonc-parser';
import type * as Nunjucks from 'nunjucks';
import type RandExp from 'randexp';
import type * as Glob from 'tinyglobby';
import type * as Yaml from 'yaml';

/** Its own declarations are for ES modules only. */
interface Jiti {
  createJiti(
    from: string,
    options: object,
  ): { import(path: string): Promise<unknown>; transform(file: object): string };
}

/** Dependencies that load on first use, so that a user of the trackers alone pays for none. */
export const lazy = {
  csv: () => require('csv-parse/sync') as typeof Csv,
  glob: () => require('tinyglobby') as typeof Glob,
  jiti: () => require('jiti') as Jiti,
  jsonc: () => require('jsonc-parser') as typeof Jsonc,
  jsYaml: () => require('js-yaml') as typeof JsYaml,
  levenshtein: () => require('fastest-levenshtein') as typeof Levenshtein,
  nunjucks: () => require('nunjucks') as typeof Nunjucks,
  randexp: () => require('randexp') as typeof RandExp,
  yaml: () => require('yaml') as typeof Yaml,
};
