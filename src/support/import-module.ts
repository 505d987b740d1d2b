import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { asTidyError, errorField } from '../errors';
import { importTypeScript } from './import-typescript';

/** Loads CommonJS, an ES module or TypeScript. `require` goes first because Jest allows no `import()` by default. */
export async function importModule(path: string): Promise<unknown> {
  if (/\.[cm]?ts$/.test(path)) return importTypeScript(path);
  try {
    return createRequire(path)(path);
  } catch (error) {
    const isEsm =
      /^ERR_REQUIRE_(ESM|ASYNC_MODULE)$/.test(String(errorField(error, 'code'))) ||
      errorField(error, 'name') === 'SyntaxError';
    if (!isEsm) throw error;
    return import(pathToFileURL(path).href);
  }
}

/** A module's default export, or else the module. */
export function defaultExport(module: unknown): unknown {
  const isEsm =
    errorField(module, '__esModule') === true || Object.prototype.toString.call(module) === '[object Module]';
  return isEsm ? (errorField(module, 'default') ?? { ...(module as object) }) : module;
}

/** What a configuration file exports. */
export async function importSettings(file: string): Promise<unknown> {
  const exported = await importModule(resolve(file)).catch((error: unknown) => {
    throw asTidyError(error, 'MODULE_ERROR', `Could not load ${file}`);
  });
  return defaultExport(exported);
}
