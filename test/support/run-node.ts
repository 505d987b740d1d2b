import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

export const root = join(import.meta.dirname, '..', '..');

/** Starts Node on these arguments. Child processes use the built package, as users do. */
export function startNode(parameters, { env, ...options } = {}) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(VITEST|DATABASE_URL|FORCE_COLOR)/.test(name),
  );
  const child = spawn(process.execPath, parameters, {
    cwd: root,
    ...options,
    env: { ...Object.fromEntries(inherited), NO_COLOR: '1', ...env },
  });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) child[stream].on('data', (chunk) => (output[stream] += chunk));
  const finished = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }));
  onTestFinished(() => void child.kill('SIGKILL'));
  /** Resolves when the child has printed this. */
  const printed = (text) =>
    new Promise((resolve, reject) => {
      const check = () => output.stdout.includes(text) && resolve();
      check();
      child.stdout.on('data', check);
      finished.then(() => reject(new Error(`The child ended without printing "${text}":\n${output.stderr}`)));
    });
  return { child, finished, printed };
}

export const runNode = (parameters, options) => startNode(parameters, options).finished;

export const script = (name) => join(import.meta.dirname, 'processes', name);
