import { errorField } from '../../errors';
import type { InstanceState } from '../../instance/state';
import type { CreatedCleaner, PendingRow } from '../../trackers/created/options';
import type { Fingerprint } from '../fingerprint';
import type { Layers } from './layers';

/** How a worker undoes its tests, with one of the three trackers. */
export interface Undoer {
  readonly layers: Layers[];
  /** Follows one of the app's instances, until the result is called. */
  include(instance: InstanceState): () => Promise<void>;
  /** The copy is clean, and holds this. */
  start(original: Fingerprint): Promise<void>;
  /** Makes what has been written since the last test outlast the next. */
  keepWrites(): Promise<void>;
  /** After the caller has kept or undone a layer, or forgotten changes. */
  noteLayers(): Promise<void>;
  clean(): Promise<void>;
  /** Lets go of the copy until the next `start`. */
  pause(): Promise<void>;
}

/** Whether a clean or `keep()` has failed on an open transaction or a lock. */
export const isBlocked = (error: unknown): boolean =>
  /^(OPEN_TRANSACTION|LOCK_TIMEOUT)$/.test(String(errorField(error, 'code')));

/** `trackInTransaction` has neither. */
const inspectable = ({ layers }: Undoer): Partial<Pick<CreatedCleaner, 'pending' | 'forget'>>[] =>
  layers.map(({ clean }) => clean as Partial<CreatedCleaner>);

export async function pendingOf(undoer: Undoer): Promise<PendingRow[]> {
  const rows: PendingRow[][] = [];
  for (const cleaner of inspectable(undoer)) rows.push((await cleaner.pending?.()) ?? []);
  return rows.flat();
}

export async function forgetPending(undoer: Undoer): Promise<void> {
  for (const cleaner of inspectable(undoer)) await cleaner.forget?.();
  await undoer.noteLayers();
}
