import { watchExports } from '../sequelize/watch-instances';

interface Runtime {
  requireModuleOrMock?: (this: Runtime, from: string, id: string) => unknown;
}

const RUNTIME_FILE = /[\\/]jest-runtime[\\/]build[\\/]index\.js$/;

const patched = new WeakSet<Runtime>();

/**
 * A package of a workspace may bring its own copy of Sequelize, whose path we cannot know in time to mock it. Every
 * `require` in a sandbox goes through this method.
 */
export function watchSandboxes(): void {
  for (const file of Object.keys(require.cache).filter((path) => RUNTIME_FILE.test(path))) {
    const runtime = (require.cache[file]?.exports as { default?: { prototype: Runtime } }).default?.prototype;
    const original = runtime?.requireModuleOrMock;
    if (!runtime || !original || patched.has(runtime)) continue;
    patched.add(runtime);
    runtime.requireModuleOrMock = function (from, id) {
      return watchExports(from, id, original.call(this, from, id));
    };
  }
}
