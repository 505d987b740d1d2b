// Runners load the package anew for each test file, and one file loads far sooner than hundreds. So after `tsc`, the
// three entries that reach most of the code are replaced by bundles.
import { execFileSync } from 'node:child_process';
import { readdirSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, posix, relative, resolve, sep } from 'node:path';
import { build } from 'esbuild';
import { bundleIndex } from './bundle-index.mjs';

const options = { bundle: true, packages: 'external', platform: 'node', target: 'node20' };

const bundle = (entry, plugins) =>
  build({
    ...options,
    entryPoints: [`src/${entry}.ts`],
    outfile: `dist/${entry}.js`,
    allowOverwrite: true,
    plugins,
  });

async function filesLoadedByRunners() {
  const { metafile } = await build({
    ...options,
    entryPoints: readdirSync('src/runners').map((file) => join('src/runners', file)),
    external: ['./worker'],
    format: 'esm',
    outdir: 'dist',
    write: false,
    metafile: true,
    logLevel: 'error',
  });
  return new Set(Object.keys(metafile.inputs).map((file) => resolve(file)));
}

/** A bundle requires these files instead of holding copies, which would have a state and a `__dirname` of their own. */
const leavingOut = (files, entry) => ({
  name: 'leave out',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^\./, namespace: 'file' }, ({ resolveDir, path, kind }) => {
      const file = resolve(resolveDir, path);
      if (kind === 'entry-point' || !files.has(`${file}.ts`)) return undefined;
      const steps = relative(dirname(resolve('src', entry)), file).split(sep);
      return { path: `./${posix.join(...steps)}`, external: true };
    }),
});

rmSync('dist', { recursive: true, force: true });
execFileSync(process.execPath, [createRequire(import.meta.url).resolve('typescript/bin/tsc')], {
  stdio: 'inherit',
});

await bundleIndex(options);
const loaded = await filesLoadedByRunners();
for (const entry of ['workers/worker', 'workers/copy/claim-thread'])
  await bundle(entry, [leavingOut(loaded, entry)]);
