import type { InstanceState } from '../../instance/state';
import type { Session } from '../../session/session';
import { JOURNAL_RUN_KEY } from '../changes/journal-run-key';

/** Whether another tracker undoes what is written to this table, which then needs no report. */
export type IsUndone = (label: string) => boolean;

export const undoneByOthers =
  (instance: InstanceState, session: Session): IsUndone =>
  (label) =>
    session.isVirtual || instance.find(JOURNAL_RUN_KEY)?.isIgnoredByAll({ name: label }) === false;
