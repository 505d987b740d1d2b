#!/usr/bin/env node
import { CommanderError } from 'commander';
import { messageOf } from '../errors';
import { createProgram } from './program';
import { progress, redact, UsageError } from './terminal';

/** The library's messages name its options. Here they go by other names. */
const FLAGS: [RegExp, string][] = [
  [/dangerouslyAllowAnyDatabase: true/g, '--dangerously-allow-any-database'],
  [/dateOrder: 'dmy' or 'mdy'/g, '--date-order dmy or mdy'],
  [/template: true/g, '--template'],
  [/options\.template\.data/g, '--template-data'],
  [/options\.maxFileBytes/g, '--max-file-bytes'],
  [/options\.(into|except|tables|where)\b/g, '--$1'],
  [/Pass overwrite/g, 'Pass --overwrite'],
  [/Call forget\(\)/g, 'Run recover --discard'],
  [/, or raise options\.timeout/g, ''],
];

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  progress.clear();
  console.error(
    `error: ${redact(FLAGS.reduce((message, [option, flag]) => message.replace(option, flag), messageOf(error)))}`,
  );
  return error instanceof UsageError ? 2 : 1;
}

/** Not by itself: the user's models may have left a timer or a socket open. A pipe gets its output first. */
function exit(code: number): void {
  process.stdout.write('', () => process.stderr.write('', () => process.exit(code)));
}

// The database rolls back a transaction whose client is gone.
process.prependListener('SIGINT', () => {
  progress.clear();
  console.error('Interrupted.');
  process.exit(130);
});

createProgram()
  .parseAsync()
  .then(() => 0, report)
  .then(exit, () => exit(1));
