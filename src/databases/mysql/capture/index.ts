import type { Call } from '../../../instance/pipeline';
import type { Response, Send } from '../../../sequelize/driver';
import { findKeywords, hasKeywords } from '../../../sql/statements';
import { byCount, type Capture, type Effect, unknownKeys, type Write } from '../../shared/capture';
import { predict } from '../../shared/predict-keys';
import { captureByComparing, readsAllowed } from './by-comparing';
import { captureByCounts } from './by-counts';
import { InsertedValues } from './inserted-values';
import { canMarkOthers, sendMarkingOthers } from './mark-others';
import { captureUpdate } from './updates';

async function captureInsert(write: Write, call: Call, next: Send): Promise<[Response, Effect]> {
  const values = new InsertedValues(write, call.request.parameters);
  let effectOf = captureByCounts(write, values, call, false);
  if (!effectOf) {
    const reads = await readsAllowed(call);
    if (reads !== 'never') return captureByComparing(write, values, call, next, reads);
    effectOf = captureByCounts(write, values, call, true);
  }
  const { statement, table, createdBefore } = write;
  // Without a counter, nothing else says which row an upsert has updated.
  if (
    effectOf &&
    createdBefore &&
    !table.columns.some(({ counter }) => counter) &&
    canMarkOthers(write, createdBefore)
  ) {
    const [response, reachedOthers] = await sendMarkingOthers(
      write,
      createdBefore,
      findKeywords(statement, 'DUPLICATE KEY UPDATE') + 3,
      call.request,
      next,
    );
    const effect = await effectOf(response);
    return [
      response,
      effect.overwritten && reachedOthers !== undefined
        ? { ...effect, overwritten: { count: Number(reachedOthers), among: [] } }
        : effect,
    ];
  }
  const response = await next(call.request);
  if (effectOf) return [response, await effectOf(response)];
  return [response, response.results[0]?.rowCount === 0 ? byCount(write, 0) : unknownKeys(write)];
}

async function captureByPredicting(write: Write, call: Call, next: Send): Promise<[Response, Effect]> {
  const effect = await predict(write, call);
  const response = await next(call.request);
  const count = response.results[0]?.rowCount ?? 0;
  if (count === 0) return [response, byCount(write, 0)];
  const isWrong = effect.keysUnknown ?? (effect.deleted && effect.deleted.length !== count);
  return [response, isWrong ? { ...unknownKeys(write), overwritten: { count } } : effect];
}

function captureOne(write: Write, call: Call, next: Send): Promise<[Response, Effect]> {
  if (write.statement.kind === 'insert') return captureInsert(write, call, next);
  return write.created
    ? captureUpdate(write, write.created, call, next)
    : captureByPredicting(write, call, next);
}

/** MySQL has no RETURNING, so keys come from the statement, from the counter, or from looking before and after. */
export const captureOnMysql: Capture = async (writes, call, next, emit) => {
  const [write] = writes;
  if (!write || call.statements.length > 1 || hasKeywords(write.statement, 'RETURNING')) {
    const response = await next(call.request);
    writes.map(unknownKeys).forEach(emit);
    return response;
  }
  const [response, effect] = await captureOne(write, call, next);
  emit(effect);
  return response;
};
