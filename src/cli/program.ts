import { Command, InvalidArgumentError, Option } from 'commander';
import { isEncoding } from '../fixtures/options';
import { VERSION } from '../support/version';
import { printFactoryChecks } from './check-factories';
import { dump } from './dump';
import { load } from './load';
import { prepare } from './prepare';
import { recover } from './recover';
import { reset } from './reset';
import { redact } from './terminal';

function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,14}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number from 1 up.');
}

/** A comma inside `/…/` belongs to the pattern. */
const names = (text: string, earlier: string[] = []): string[] => [
  ...earlier,
  ...(text.match(/\s*\/.+?\/[a-z]*\s*(?=,|$)|[^,]+/g) ?? []).map((name) => name.trim()).filter(Boolean),
];

const repeated = (text: string, earlier: string[] = []): string[] => [...earlier, text];

function encoding(name: string): string {
  if (isEncoding(name)) return name;
  throw new InvalidArgumentError('It must be the name of an encoding, such as windows-1250.');
}

function condition(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, table, sql] = /^([^=]+)=([^]+)$/.exec(text) ?? [];
  if (!table || !sql)
    throw new InvalidArgumentError('Write it as table=condition, such as "users=id < 100".');
  return { ...earlier, [table]: Object.hasOwn(earlier, table) ? `(${earlier[table]}) AND (${sql})` : sql };
}

const examples = (...lines: string[]): string =>
  `\nExamples:\n${lines.map((line) => `  sequelize-tidy ${line}`).join('\n')}`;

const EXAMPLES = {
  load: [
    'load test/fixtures -c postgres://localhost/app_dev',
    'load seeds --models ./models --reset-db --stamp-migrations migrations --yes',
    'load export.csv --into users --dry-run',
  ],
  dump: ['dump test/fixtures --tables users,posts --where "users=id < 100"'],
  reset: ['reset --except countries --restart-ids --yes'],
  recover: ['recover -c sqlite:test.sqlite'],
  prepare: ['prepare', 'prepare --drop'],
  'check-factories': ['check-factories', 'check-factories test/factories.js --models ./src/models'],
};

export function createProgram(): Command {
  const program = new Command('sequelize-tidy')
    .description('Loads, dumps and resets the data of a Sequelize database.')
    .version(VERSION)
    .addOption(
      new Option('-c, --url <url>', 'the database (default: DATABASE_URL, or the configuration)').conflicts([
        'models',
        'env',
      ]),
    )
    .option('--env <name>', "an environment of sequelize-cli's configuration (default: NODE_ENV, or test)")
    .option('--models <module>', 'a module that exports a Sequelize instance, or { sequelize }')
    .option('-y, --yes', 'do not ask before destroying data')
    .option(
      '--dangerously-allow-any-database',
      'destroy data although the name of the database does not say "test"',
    )
    .addHelpText('after', examples(...Object.values(EXAMPLES).map(([first = '']) => first)))
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(redact(text)) })
    .exitOverride();
  const command = (name: keyof typeof EXAMPLES, description: string): Command =>
    program
      .command(name)
      .description(description)
      .addHelpText('after', examples(...EXAMPLES[name]));

  command('load', 'load fixtures, and keep the rows')
    .argument('<paths...>', 'files, folders or globs')
    .option('--wipe', 'first empty the tables that the files name')
    .option('--reset-db', "first drop the models' tables, and make them anew")
    .option('--stamp-migrations <dir>', 'mark the migrations in this folder as run')
    .option('--template', 'render the files as templates')
    .option('--no-template', 'take what looks like a template for text, with no warning')
    .addOption(
      new Option(
        '--template-syntax <syntax>',
        'go is for the files of go-testfixtures; implies --template',
      ).choices(['nunjucks', 'go']),
    )
    .option('--template-data <file>', 'JSON or YAML with values for the templates; implies --template')
    .addOption(
      new Option('--reset-sequences-to <n>', 'raise the counters to at least this').argParser(wholeNumber),
    )
    .addOption(
      new Option('--no-reset-sequences', 'leave the counters as they are').conflicts('resetSequencesTo'),
    )
    .addOption(new Option('--date-order <order>', 'how to read 01/02/2024').choices(['dmy', 'mdy']))
    .option('--into <table>', 'the table or model for files that are not named after one')
    .option('--encoding <name>', 'of the files that are not Unicode, such as windows-1250', encoding)
    .option('--csv-null <text>', 'what a null is written as in CSV, such as \\N; may be repeated', repeated)
    .addOption(
      new Option('--unknown-columns <mode>', 'warn skips a value that has no column').choices([
        'error',
        'warn',
      ]),
    )
    .option('--no-foreign-keys', 'let rows refer to rows that do not exist')
    .option('--no-triggers', "keep the app's triggers from firing")
    .option('--max-file-bytes <n>', 'read files larger than 16 MiB', wholeNumber)
    .option('--max-depth <n>', 'read values that are nested more than 100 deep', wholeNumber)
    .option('--max-alias-nodes <n>', "let a file's aliases stand for more than a million nodes", wholeNumber)
    .option('--dry-run', 'load, report and roll back')
    .action((paths: string[], _, self: Command) => load(paths, self.optsWithGlobals()));

  command('dump', 'write a fixture file for each table')
    .argument('<folder>')
    .option('--tables <names...>', 'only these names or /patterns/, separated by commas or spaces', names)
    .option('--where <table=condition>', 'only the rows that match; may be repeated', condition)
    .option('--with-parents', 'take along the rows that those refer to')
    .option('--overwrite', 'replace files that exist')
    .action((folder: string, _, self: Command) => dump(folder, self.optsWithGlobals()));

  command('reset', 'empty every table but migration history')
    .option(
      '--except <names...>',
      'names or /patterns/ of tables to spare, separated by commas or spaces',
      names,
    )
    .option('--restart-ids', 'count ids from the start again')
    .option('--no-triggers', "keep the app's triggers from firing")
    .action((_, self: Command) => reset(self.optsWithGlobals()));

  command('recover', 'undo what a killed trackChanges run left')
    .option('--discard', 'keep its changes, and only remove its journal and triggers')
    .action((_, self: Command) => recover(self.optsWithGlobals()));

  command('prepare', "build the template that the test runners' workers copy")
    .option('--drop', 'remove every template and copy instead')
    .action((_, self: Command) => prepare(self.optsWithGlobals()));

  command(
    'check-factories',
    'create a row of each model, roll it back, and list the models that need a definition',
  )
    .argument('[modules...]', 'files that define default factories')
    .action((modules: string[], _, self: Command) => printFactoryChecks(modules, self.optsWithGlobals()));

  return program;
}
