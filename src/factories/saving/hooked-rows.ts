import type { Model } from 'sequelize';
import { TidyError } from '../../errors';
import type { Column } from '../../schema/table';
import type { RowSteps } from '../../writer/write-rows';
import type { WriteTransaction } from '../../writer/write-transaction';
import type { Draft } from './draft';
import { mayBeAbout } from './failures';
import type { RowFiller } from './row-filler';
import { snapshotForHooks } from './undo-log';

class NeedsValues extends Error {}

/**
 * Runs a row's validators and hooks with its gaps open, since they may fill them. If they turn out to need a value
 * instead, all that they did is taken back, and they run again with it.
 */
export async function runHooksAndFill(
  writing: WriteTransaction,
  filler: RowFiller,
  draft: Draft,
  steps: RowSteps,
): Promise<void> {
  const instance = draft.instance as Model;
  const run = (): Promise<void> => {
    draft.reads?.clear();
    return steps.runAppCode();
  };
  if (!draft.waitsForHooks) return run();
  const { follow } = steps;
  for (let gaps = filler.gapsOf(draft); ; gaps = filler.gapsOf(draft)) {
    if (gaps.length === 0) {
      await run();
      break;
    }
    const restore = snapshotForHooks(instance);
    const unfilled = (): Column[] => filler.gapsOf(draft).filter((column) => gaps.includes(column));
    const missed = (): Column[] => draft.readAmong(unfilled());
    try {
      await writing.tentatively(async () => {
        await run();
        if (missed().length > 0) throw new NeedsValues();
      });
      break;
    } catch (error) {
      const isCause = (column: Column): boolean =>
        error instanceof TidyError && mayBeAbout(error, draft.nameOf(column));
      // One at a time, since it may make the others from that one, as in `slug ??= title.trim()`.
      const needed = missed().length > 0 ? missed().slice(0, 1) : unfilled().filter(isCause);
      if (needed.length === 0) throw error;
      restore();
      await filler.fillLate(draft, needed, false, follow);
      if (filler.gapsOf(draft).length < gaps.length) continue;
      await run();
      break;
    }
  }
  const gaps = filler.gapsOf(draft);
  await filler.fillLate(draft, gaps, true, follow);
  const validated = gaps.flatMap((column) =>
    draft.target.attributes.get(column)?.validate ? draft.nameOf(column) : [],
  );
  if (validated.length > 0) await steps.validate(validated);
}
