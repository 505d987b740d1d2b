import type { Call } from '../instance/pipeline';

/** Whether some of what a call did may have stayed, although it has failed with this error. */
export function mayHaveRunInPart({ statements, session }: Call, error: unknown): boolean {
  const { transactions } = session.dialect;
  if (statements.length === 1)
    return statements.some((one) => transactions.implicitEffect(one) === 'may commit');
  const isAllUndone =
    transactions.afterFailure(undefined, error) === 'aborted' &&
    !statements.some(({ kind }) => kind === 'commit');
  return !isAllUndone;
}
