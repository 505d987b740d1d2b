// The manual's blocks of code, each with the job of the test that runs it. manual.test.ts fails for a block with no job.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../support/run-node';

export const read = (path) => readFileSync(join(root, path), 'utf8');

export const pages = [
  'README.md',
  'CHANGELOG.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

const WITHOUT_EXAMPLES = ['docs/performance.md', 'docs/architecture.md'];
const GETTING_STARTED = 'docs/getting-started.md';

/** Languages of fixture files that only load with the options in the block after them. */
const INPUT_LANGUAGES = ['csv', 'jinja', 'gotemplate'];

/** The files that manual-projects.test.ts puts into a project, by page. */
const PROJECT_FILES = {
  'README.md': ['jest.config.js'],
  'docs/workers.md': ['vitest.config.mjs', 'sequelize-tidy.config.ts', 'test/debug.test.js'],
  'docs/recipes.md': ['sequelize-tidy.config.js'],
};

/** Files that are copies of those that `npm run test:examples` runs. */
const ORIGINALS = {
  'docs/workers.md jest.config.js': 'examples/express/jest.config.js',
  'docs/recipes.md tests/fixtures.ts': 'examples/playwright/tests/fixtures.ts',
};

/** Commands that the manual's tests do not run, and what covers each. */
export const COMMANDS_ELSEWHERE = {
  'npm init --yes': 'nothing: it does not involve the package',
  'npm install sequelize sqlite3': 'test/package/check.sh',
  'npm install --save-dev sequelize-tidy': 'test/package/check.sh',
  'npm install --save-dev sequelize-cli jest sequelize-tidy': 'test/examples/run.mjs',
  'npx jest --maxWorkers=2': 'test/workers/configuration.test.ts',
  'npm ci && npm run demo': 'test/package/manual.test.ts',
  'npm ci && npm test': '.ci/run',
  'npm run test:versions': '.ci/run',
  'npm run test:versions -- oldest dump': '.ci/run, without the arguments',
};

export const commandsOf = ({ code }) => code.replace(/ +#.*/g, '').trim().split('\n');

/** A file is named in a comment on its first line or, where that will not do, in the paragraph before it. */
function fileOf({ page, language, code }, introduction) {
  const isIntroduced = page === GETTING_STARTED || INPUT_LANGUAGES.includes(language);
  const pattern = isIntroduced ? /`([\w./-]+\.(?:js|json|yml|csv))`/ : /^(?:\/\/|#) ([\w./-]+\.\w+)\n/;
  return pattern.exec(isIntroduced ? introduction : code)?.[1];
}

function blocksOf(page) {
  const text = read(page);
  return Array.from(text.matchAll(/^ *```(.*)\n([^]*?)^ *```$/gm), ({ 1: language, 2: code, index }) => {
    const before = text.slice(0, index);
    const block = { page, language, code, name: `${page}:${before.split('\n').length}` };
    const file = fileOf(block, before.trimEnd().split('\n').at(-1));
    const original = ORIGINALS[`${page} ${file}`];
    return { ...block, file, original: original && read(original) };
  });
}

const isScript = (block) => ['ts', 'js'].includes(block?.language) && !block.file;

function jobOfCommands(block) {
  const commands = commandsOf(block);
  if (commands.every((command) => command in COMMANDS_ELSEWHERE)) return 'elsewhere';
  if (commands.every((command) => command.startsWith('npx sequelize-tidy '))) return 'command';
  if (commands.every((command) => / sequelize-tidy\/(mocha|node-test)\b/.test(command))) return 'runner';
  return undefined;
}

function jobOf(block, next) {
  const { page, language, code, file } = block;
  if (language === 'text') return 'output';
  if (language === 'sh') return jobOfCommands(block);
  if (page === GETTING_STARTED) return file && (code.includes('"postgres"') ? 'project' : 'first project');
  if (isScript(block)) return 'script';
  if (language === 'yaml') return 'fixture';
  if (INPUT_LANGUAGES.includes(language)) return file && isScript(next) ? 'input' : undefined;
  if (language === 'sql') return page === 'docs/track-changes-mysql.md' ? 'mysql' : undefined;
  if (block.original) return 'copy';
  return PROJECT_FILES[page]?.includes(file) ? 'project' : undefined;
}

export const blocks = pages
  .filter((page) => !WITHOUT_EXAMPLES.includes(page))
  .map(blocksOf)
  .flatMap((all) =>
    all.map((block, index) => ({ ...block, job: jobOf(block, all[index + 1]), previous: all[index - 1] })),
  );

/**
 * | job                                  | run by                              |
 * | ------------------------------------ | ----------------------------------- |
 * | `script`, `input`, `fixture`, `mysql` | manual-code.test.ts                |
 * | `project`, `command`, `runner`       | manual-projects.test.ts             |
 * | `first project`                      | test/workers/configuration.test.ts  |
 * | `copy`, `elsewhere`                  | what the lists above name           |
 * | `output`                             | nothing, since it is not code       |
 */
export const blocksFor = (job, page = undefined) =>
  blocks.filter((block) => block.job === job && (page ?? block.page) === block.page);

export const filesOf = (list) => Object.fromEntries(list.map(({ file, code }) => [file, code]));
