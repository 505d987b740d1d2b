// Compiling the whole package would take a tenth of a small test file's time. So `index.js` holds only the files that
// several parts need, and loads a part when it is first used. A part is a function of those files, and not a module that
// requires them: after `jest.resetModules()` that would get another copy of them than its caller has.
import { writeFileSync } from 'node:fs';
import { relative, resolve, sep } from 'node:path';
import { build } from 'esbuild';

/** The part of a file that `index.ts` exports from, or that is a database's entry. The first match counts. */
const PARTS = {
  created: /^trackers\/created\//,
  changes: /^trackers\/changes\//,
  transaction: /^trackers\/transaction\//,
  data: /^(fixtures|factories|snapshots|tables)\//,
  postgres: /^databases\/postgres\//,
  mysql: /^databases\/mysql\//,
  sqlite: /^databases\/sqlite\//,
};
/** The files whose imports of another part wait, each with the function of the loader that stands in for those. */
const DEFERRING = {
  'index.ts': 'deferredFunctions',
  'factories/check-factories.ts': 'deferredFunctions',
  'databases/index.ts': 'deferredValues',
};

const LOADER = `"use strict";
const partFactories = { ${Object.keys(PARTS).map((part) => `${part}: () => require("./index.${part}.js")`)} };
const [sharedFiles, loadedParts] = [{}, {}];
const fileSystem = require("node:fs");
const loaderFunctions = () => ({ readFileSync: fileSystem.readFileSync, realpathSync: fileSystem.realpathSync });
const unstubbed = loaderFunctions();
// Node loads a file through these functions, which the test that first uses a part may have stubbed.
function requirePart(part) {
  const present = loaderFunctions();
  const stubbed = Object.keys(present).filter((name) => present[name] !== unstubbed[name]);
  for (const name of stubbed) Reflect.set(fileSystem, name, unstubbed[name]);
  try {
    return partFactories[part]();
  } finally {
    for (const name of stubbed) Reflect.set(fileSystem, name, present[name]);
  }
}
const loadPart = (part) => (loadedParts[part] ??= requirePart(part)(sharedFiles, deferredFunctions, {}));
const deferredValues = (part) => new Proxy({}, { get: (_, name) => loadPart(part)[name] });
const deferredFunctions = (part) =>
  new Proxy({}, { get: (made, name) => (made[name] ??= { [name]: (...values) => loadPart(part)[name](...values) }[name]) });`;

const inSource = (path) => relative('src', path).split(sep).join('/');
const partOf = (file) => Object.keys(PARTS).find((part) => PARTS[part].test(file));
const isDeferred = (importer, file) =>
  importer in DEFERRING && ![undefined, partOf(importer)].includes(partOf(file));
const deferral = (importer, file) =>
  isDeferred(importer, file) ? `${DEFERRING[importer]}('${partOf(file)}')` : undefined;

/** For each file that `index.ts` leads to, the files that it imports. */
async function readImports(options) {
  const { metafile } = await build({
    ...options,
    entryPoints: ['src/index.ts'],
    write: false,
    metafile: true,
  });
  return new Map(
    Object.entries(metafile.inputs).map(([file, { imports }]) => [
      inSource(file),
      imports.filter(({ external }) => !external).map(({ path }) => inSource(path)),
    ]),
  );
}

function reachedFrom(entries, imports) {
  const reached = new Set(entries);
  for (const file of reached)
    for (const next of imports.get(file)) if (!isDeferred(file, next)) reached.add(next);
  return [...reached];
}

/** `standIn` gives the code that takes the place of an import, or undefined for a file that is to be bundled. */
async function bundle(options, imports, lines, standIn) {
  const plugin = {
    name: 'stand-ins',
    setup: ({ onResolve }) =>
      onResolve({ filter: /^\./ }, ({ importer, resolveDir, path }) => {
        const stem = inSource(resolve(resolveDir, path));
        const file = [stem, `${stem}.ts`, `${stem}/index.ts`].find((one) => imports.has(one));
        const code = file && standIn(inSource(importer), file);
        return code ? { path: `stand-in:${code}`, external: true } : undefined;
      }),
  };
  const stdin = { contents: lines.join('\n'), resolveDir: 'src' };
  const { outputFiles } = await build({ ...options, stdin, write: false, plugins: [plugin] });
  return outputFiles[0].text.replace(/require\("stand-in:([^"]*)"\)/g, '$1');
}

export async function bundleIndex(options) {
  const imports = await readImports(options);
  const deferred = Object.keys(DEFERRING).flatMap((importer) =>
    imports.get(importer).filter((file) => isDeferred(importer, file)),
  );
  const entriesOf = (part) => deferred.filter((file) => partOf(file) === part);
  const needs = Object.keys(PARTS).flatMap((part) => reachedFrom(entriesOf(part), imports));
  const shared = reachedFrom(['errors.ts', ...needs.filter((file, at) => needs.indexOf(file) < at)], imports);

  const builtIns = new Set();
  for (const part of Object.keys(PARTS)) {
    const exporting = entriesOf(part).map((file) => `export * from './${file}';`);
    const bundled = await bundle(options, imports, exporting, (importer, file) =>
      shared.includes(file) ? `sharedFiles['${file}']` : deferral(importer, file),
    );
    // Required this late, one of Node's own modules might be a test's mock.
    const code = bundled.replace(
      /require\("(node:[\w/]+)"\)/g,
      (_, name) => builtIns.add(name) && `sharedFiles['${name}']`,
    );
    // The parentheses have V8 compile the function at once, and not scan it twice.
    writeFileSync(
      `dist/index.${part}.js`,
      `module.exports = (function (sharedFiles, deferredFunctions, module) {\n"use strict";\n${code}return module.exports;\n});\n`,
    );
  }

  const lines = [
    `export * from './index.ts';`,
    ...shared.map(
      (file, at) => `import * as file${at} from './${file}'; sharedFiles['${file}'] = { ...file${at} };`,
    ),
    ...[...builtIns].map((name) => `sharedFiles['${name}'] = require('${name}');`),
  ];
  writeFileSync('dist/index.js', `${LOADER}\n${await bundle(options, imports, lines, deferral)}`);
}
