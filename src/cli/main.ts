#!/usr/bin/env node
import { CommanderError } from 'commander';
import { messageOf, redirectWarnings } from '../errors';
import { withFlagNames } from './flag-names';
import { createProgram } from './program';
import { progress, redact, UsageError } from './terminal';

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  progress.clear();
  console.error(`error: ${redact(withFlagNames(messageOf(error)))}`);
  return error instanceof UsageError ? 2 : 1;
}

/** Not by itself: the user's models may have left a timer or a socket open. A pipe gets its output first. */
function exit(code: number): void {
  process.stdout.write('', () => process.stderr.write('', () => process.exit(code)));
}

// Node would print a warning as it stands, and only once the event loop has turned.
redirectWarnings((code, message) => {
  progress.clear();
  console.error(`warning: ${redact(withFlagNames(message))} [${code}]`);
});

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
