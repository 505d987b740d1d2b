import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/**
 * Runs `timed`, an expression over `db` and `tidy`, in a new process. `prepared` and connecting come before it.
 * Resolves to its value, its milliseconds and the peak megabytes of the process.
 */
export async function inNewProcess(url, timed, prepared = '') {
  const program = `
    const db = new (require('sequelize').Sequelize)(process.argv[1], { logging: false });
    const tidy = require('sequelize-tidy');
    ${prepared};
    db.authenticate().then(async () => {
      const start = performance.now();
      const value = await ${timed};
      console.log(JSON.stringify({ value, time: performance.now() - start, peak: process.resourceUsage().maxRSS / 1024 }));
      await db.close();
    });`;
  // Through a shell that stays, since a process inherits the peak of the one that forks it.
  const { stdout, stderr } = await promisify(execFile)('sh', [
    '-c',
    '"$0" -e "$1" "$2"; true',
    process.execPath,
    program,
    url,
  ]);
  if (!stdout) throw new Error(stderr);
  return JSON.parse(stdout);
}
