// Jest evaluates this file inside each test file's sandbox. The worker lives outside, where it outlasts the file, and
// where no mock and no faked timer reaches it.
import type { createRequire } from 'node:module';
import { runInThisContext } from 'node:vm';
import type { CurrentCleaner } from '../workers/current-worker';
import { HOOK_TIMEOUT } from './hook-timeout';
import { encloseHooks } from './jest-hooks';
import type * as Outside from './jest-outside';

type AddHook = (run: () => Promise<void>, timeout: number) => void;

interface JestGlobals extends Record<'beforeAll' | 'beforeEach' | 'afterEach' | 'afterAll', AddHook> {
  expect: { getState(): { testPath?: string } };
  jest: {
    doMock(path: string, factory: () => unknown): void;
    requireActual(path: string): unknown;
    isEnvironmentTornDown?(): boolean;
  };
}

const realProcess = runInThisContext('process') as NodeJS.Process;
// Node has the first from 20.16 on.
const realModule = (realProcess.getBuiltinModule?.('module') ?? realProcess.mainModule?.constructor) as {
  createRequire: typeof createRequire;
};
const outside = realModule.createRequire(__filename)('./jest-outside') as typeof Outside;

function setUpFile(): void {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- Jest supplies it, also with `injectGlobals: false`
  const globals = require('@jest/globals') as JestGlobals;
  const { beforeAll, beforeEach, afterEach, afterAll, expect, jest } = globals;
  const { worker, classFile, endFile } = outside.enterSandbox(
    process.env,
    () => jest.isEnvironmentTornDown?.() === true,
  );

  // A factory outlasts `jest.resetModules()`. It is for a file inside the package, so that tests can mock the package.
  jest.doMock(classFile, () => {
    const exported = jest.requireActual(classFile);
    outside.watchClass(exported);
    return exported;
  });
  outside.watchLoadedClasses(require.cache);

  const beginTest = (): Promise<void> => worker.beginTest();
  const endTest = (): Promise<void> => worker.endTest();
  const aroundConcurrentTests = encloseHooks(() => {
    beforeAll(() => {
      aroundConcurrentTests(beginTest, endTest);
      return worker.beginFile(expect.getState().testPath);
    }, HOOK_TIMEOUT);
    beforeEach(beginTest, HOOK_TIMEOUT);
    afterEach(endTest, HOOK_TIMEOUT);
    afterAll(endFile, HOOK_TIMEOUT);
  });
}

// A test that imports `clean` after `jest.resetModules()` evaluates this file again.
const IS_SET_UP = Symbol.for('sequelize-tidy.jest');
if (!(IS_SET_UP in globalThis)) setUpFile();
Object.assign(globalThis, { [IS_SET_UP]: true });

export const clean: CurrentCleaner = outside.currentCleaner;
