import { performance } from 'node:perf_hooks';
import { errorField } from '../../../errors';
import { OWN_PREFIX } from '../../../schema/table';
import { RUNS } from './entry-layout';

export const STARTED = Math.round(performance.timeOrigin);

/** SQLite has no server to notice that a client is gone, so a run is known by its process. */
export function isRunning(pid: number | null, started: number): boolean {
  if (pid === null) return false;
  // In a container, every run has the same process id.
  if (pid === process.pid)
    return started >= Date.now() - process.uptime() * 1000 - 2000 || started === STARTED;
  try {
    // Signal 0 only asks whether the process exists.
    return process.kill(pid, 0);
  } catch (error) {
    return errorField(error, 'code') === 'EPERM';
  }
}

const IN_USE = `${OWN_PREFIX}_in_use_`;

/** The table of runs has no column to say that one journals everyone and is in use, so a trigger that never fires does. */
export const inUseMark = (run: number, isInUse: boolean): string =>
  isInUse
    ? `CREATE TRIGGER IF NOT EXISTS ${IN_USE}${run} AFTER UPDATE OF id ON ${RUNS} WHEN 0 BEGIN SELECT 1; END`
    : `DROP TRIGGER IF EXISTS ${IN_USE}${run}`;

/** An expression for the other runs with that mark, as JSON. The schema is searched only if there is another run. */
export const markedRunsBesides = (run: number): string => `(
  SELECT json_group_array(json_array(pid, started)) FROM ${RUNS}
  WHERE id <> ${run} AND EXISTS (SELECT 1 FROM sqlite_master WHERE name = '${IN_USE}' || id))`;

export const includesLiveRun = (markedRuns: string): boolean =>
  (JSON.parse(markedRuns) as [number | null, number][]).some(([pid, started]) => isRunning(pid, started));
