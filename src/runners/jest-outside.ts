import { dirname, join } from 'node:path';
import { projectRequire } from '../sequelize/project-packages';
import { bestEffort } from '../support/best-effort';
import { joinAsWorker } from '../workers/current-worker';
import { pointEnvironment, restoreEnvironment } from '../workers/environment';
import type { Worker } from '../workers/worker';
import { watchSandboxes } from './jest-runtime';

export { watchClass, watchLoadedClasses } from '../sequelize/watch-instances';
export { currentCleaner } from '../workers/current-worker';

interface Sandbox {
  worker: Worker;
  /** The file that defines the class `Sequelize`. */
  classFile: string;
  endFile: () => Promise<void>;
}

/** Each sandbox has its own copy of `process.env`. Child processes get the real one. */
export function enterSandbox(env: NodeJS.ProcessEnv, isTornDown: () => boolean): Sandbox {
  const worker = joinAsWorker();
  watchSandboxes();
  const { prepared, location } = worker.claim;
  pointEnvironment(env, prepared.settings, location);
  // Jest runs no hook of a file that fails to load, or whose tests are all skipped.
  void bestEffort('end the file before', worker.abandonFile());
  const afterWaiting = (): Promise<void> => {
    if (!isTornDown()) return Promise.resolve();
    if (worker.afterWaiting === afterWaiting)
      void bestEffort('end a file with no tests', worker.abandonFile());
    // A query that the app sent as it loaded would now fail, and Jest would blame the next file.
    return new Promise(() => undefined);
  };
  worker.afterWaiting = afterWaiting;
  return {
    worker,
    classFile: join(dirname(projectRequire().resolve('sequelize')), 'sequelize.js'),
    async endFile() {
      // With one worker this is Jest's own process, which goes on to other projects and to the global teardown.
      await worker.abandonFile().finally(() => restoreEnvironment(process.env));
    },
  };
}
