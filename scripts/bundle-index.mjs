// Compiling the whole package would take a tenth of a small test file's time. So `index.js` holds only the files that
// several parts need, and loads a part when it is first used. A part is a function of those files, and not a module that
// requires them: after `jest.resetModules()` that would get another copy of them than its caller has.
import { writeFileSync } from 'node:fs';
import { relative, resolve, sep } from 'node:path';
import { build } from 'esbuild';

/**
 * The part of a file that is imported by one of {@link DEFERRING}. The first match counts.
 * `a.b` is only ever loaded by `a`, which holds the files that both need.
 */
const PARTS = {
  'created.hooks': /^trackers\/created\/hooks\//,
  created: /^trackers\/created\//,
  changes: /^trackers\/changes\//,
  transaction: /^trackers\/transaction\//,
  snapshots: /^snapshots\//,
  data: /^(fixtures|factories|tables)\//,
  'postgres.journal': /^databases\/postgres\/journal\//,
  'postgres.under-test': /^databases\/postgres\/under-test\//,
  'postgres.copies': /^databases\/postgres\/copies\//,
  postgres: /^databases\/postgres\//,
  'mysql.journal': /^databases\/mysql\/journal\//,
  'mysql.under-test': /^databases\/mysql\/under-test\//,
  mysql: /^databases\/mysql\//,
  'sqlite.journal': /^databases\/sqlite\/journal\//,
  sqlite: /^databases\/sqlite\//,
};
/** The files whose imports of another part wait, each with the function of the loader that stands in for those. */
const DEFERRING = {
  'index.ts': 'deferredFunctions',
  'factories/check-factories.ts': 'deferredFunctions',
  'trackers/created/track-created.ts': 'deferredValues',
  'trackers/verifier.ts': 'deferredValues',
  'databases/index.ts': 'deferredValues',
  'databases/postgres/index.ts': 'deferredValues',
  'databases/postgres/transactions.ts': 'deferredValues',
  'databases/mysql/index.ts': 'deferredValues',
  'databases/mysql/transactions.ts': 'deferredValues',
  'databases/sqlite/index.ts': 'deferredValues',
};
/** Stands for `index.js` among the parts. */
const CORE = '';

const LOADER = `"use strict";
const partFactories = { ${Object.keys(PARTS).map((part) => `'${part}': () => require("./index.${part}.js")`)} };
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
const loadPart = (part) => (loadedParts[part] ??= requirePart(part)(sharedFiles, deferredFunctions, deferredValues, {}));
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

/** The names that each file exports. */
async function readExports(options, files) {
  const { metafile } = await build({
    ...options,
    entryPoints: files.map((file) => `src/${file}`),
    bundle: false,
    format: 'esm',
    outdir: 'dist',
    write: false,
    metafile: true,
    logLevel: 'error',
  });
  return new Map(
    Object.values(metafile.outputs).map(({ entryPoint, exports }) => [inSource(entryPoint), exports]),
  );
}

/** The nearest part that is loaded whenever one of these is. */
function commonPart(parts) {
  const [outer, ...others] = new Set(parts.map((part) => part.split('.')[0]));
  return parts.length === 1 ? parts[0] : others.length === 0 ? outer : CORE;
}

export async function bundleIndex(options) {
  const imports = await readImports(options);
  const deferred = Object.keys(DEFERRING).flatMap((importer) =>
    imports.get(importer).filter((file) => isDeferred(importer, file)),
  );
  const entriesOf = (part) =>
    part === CORE ? ['index.ts'] : deferred.filter((file) => partOf(file) === part);
  const parts = [...Object.keys(PARTS), CORE];
  const needs = new Map(parts.map((part) => [part, reachedFrom(entriesOf(part), imports)]));
  const usersOf = (file) => parts.filter((part) => needs.get(part).includes(file));
  const homeOf = (file) => commonPart(usersOf(file));
  const shared = [...imports.keys()].filter((file) => usersOf(file).length > 1);
  const exported = await readExports(options, shared);

  // By name, since a namespace would cost a getter for each export.
  function sharing(file, at) {
    const names = exported.get(file);
    const imported = names.map((name) => `${name} as ${name}${at}`);
    return `import { ${imported} } from './${file}'; sharedFiles['${file}'] = { ${names.map((name) => `${name}: ${name}${at}`)} };`;
  }
  const codeOf = (part, ...lastLines) =>
    bundle(
      options,
      imports,
      [
        ...entriesOf(part).map((file) => `export * from './${file}';`),
        ...shared.flatMap((file, at) => (homeOf(file) === part ? sharing(file, `$${at}`) : [])),
        ...lastLines,
      ],
      (importer, file) =>
        deferral(importer, file) ?? (homeOf(file) === part ? undefined : `sharedFiles['${file}']`),
    );

  const builtIns = new Set();
  for (const part of Object.keys(PARTS)) {
    // Required this late, one of Node's own modules might be a test's mock.
    const code = (await codeOf(part)).replace(
      /require\("(node:[\w/]+)"\)/g,
      (_, name) => builtIns.add(name) && `sharedFiles['${name}']`,
    );
    // The parentheses have V8 compile the function at once, and not scan it twice.
    writeFileSync(
      `dist/index.${part}.js`,
      `module.exports = (function (sharedFiles, deferredFunctions, deferredValues, module) {\n"use strict";\n${code}return module.exports;\n});\n`,
    );
  }
  const requiring = [...builtIns].map((name) => `sharedFiles['${name}'] = require('${name}');`);
  writeFileSync('dist/index.js', `${LOADER}\n${await codeOf(CORE, ...requiring)}`);
}
