import { expect, it } from 'vitest';
import { runNode } from '../support/run-node';

it('a misspelt or mistyped override does not compile, and results have the type of the model', async () => {
  const options = [
    '--ignoreConfig',
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--types',
    'node',
    '--module',
    'preserve',
    '--target',
    'esnext',
  ];
  expect(
    await runNode(['node_modules/typescript/bin/tsc', ...options, 'test/factories/types.check.ts']),
  ).toMatchObject({ stdout: '', code: 0 });
});
