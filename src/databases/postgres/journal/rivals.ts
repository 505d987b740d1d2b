import type { Session } from '../../../session/session';
import { warnOfRivalRun } from '../../shared/journal';
import { LOCK } from '../advisory-locks';
import { IDLE_LOCK, type JournalObjects } from './definitions';

/** Another live run that journals everyone. */
export interface Rival {
  id: number;
  /** Its tracker was made and never used, as in a runner that imports a test file only to list its tests. */
  isIdle: boolean;
  /** Since this run began to journal everyone. */
  hasEntries: boolean;
}

/** An expression for the rivals of a run, which is null if there are none. */
export const rivalsOf = ({ runs, journal }: JournalObjects, run: string, since: string): string => `(
  SELECT json_agg(json_build_object('id', id, 'isIdle', NOT pg_try_advisory_xact_lock_shared(${IDLE_LOCK}, id),
    'hasEntries', EXISTS (SELECT FROM ${journal} entry WHERE run = rival.id AND entry.id > ${since})))
  FROM ${runs} rival WHERE everyone AND id <> ${run} AND NOT pg_try_advisory_xact_lock_shared(${LOCK}, id))`;

/** An outsider's write goes to one run only: to one in use if there is any, and until then to an idle one. */
export class Rivalry {
  /** The last entry from before this run journalled everyone. Undefined while it does not. */
  since: string | undefined;
  private hasWarned = false;

  constructor(private readonly run: number) {}

  /** Takes over what idle runs have caught meanwhile, and says whether there was any. */
  async adopt(
    session: Session,
    { journal }: JournalObjects,
    rivals: Rival[] | null | undefined,
  ): Promise<boolean> {
    const ids = (rivals ?? []).filter(({ isIdle, hasEntries }) => isIdle && hasEntries).map(({ id }) => id);
    if (this.since === undefined || ids.length === 0) return false;
    await session.run(
      `UPDATE ${journal} SET run = ${this.run} WHERE run IN (${ids.join(', ')}) AND id > ${this.since}`,
    );
    return true;
  }

  report(rivals: Rival[] | null, hasOwnEntries: boolean): void {
    if (this.since === undefined || this.hasWarned) return;
    this.hasWarned = (rivals ?? []).some(
      ({ isIdle, hasEntries }) => !isIdle && (hasEntries || hasOwnEntries),
    );
    if (this.hasWarned) warnOfRivalRun();
  }
}
