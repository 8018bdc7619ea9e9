// Counts and traces each read of the pool.
import type pg from 'pg';
import { isTraced, type ReadContext, traceRead } from '../../../src/lookups/source/tracing.js';
import type { Known } from './learner.js';
import type { Load, QueryCache } from './query-cache.js';
import { decodeResult } from './results.js';
import type { Callback, Request } from './statements.js';

/** From the cache, by `load` on a miss, or else by `direct`. */
export function answer(
  cache: QueryCache,
  known: Known,
  request: Request,
  types: pg.CustomTypesConfig,
  load: Load,
  direct: () => Promise<pg.QueryResult>,
): Promise<pg.QueryResult> {
  const context: ReadContext = { query: known.text };
  const read = async () => {
    const found = await cache.read(known, request.values, load);
    context.outcome = 'reason' in found ? 'passedOver' : found.outcome;
    known[context.outcome]++;
    known.reason = 'reason' in found ? found.reason : undefined;
    return 'reason' in found ? direct() : decodeResult(found.body, request, types);
  };
  return isTraced() ? traceRead(context, read) : read();
}

/** `reason` counts only for a query that is learnt. Any other has its own. */
export function countPassedOver(known: Known, reason: string): void {
  known.passedOver++;
  if (known.learnt) known.reason = reason;
}

export function passOver<T>(known: Known, reason: string, send: () => Promise<T>): Promise<T> {
  countPassedOver(known, reason);
  return isTraced() ? traceRead({ query: known.text, outcome: 'passedOver' }, send) : send();
}

/** As pg does, it hands the result to the callback if there is one. */
export function settle(result: Promise<unknown>, callback: unknown): Promise<unknown> | undefined {
  if (!callback) return result;
  // In a tick of its own, so that a callback which throws is no rejection.
  return void result.then(
    (found) => process.nextTick(callback as Callback, undefined, found),
    (error) => process.nextTick(callback as Callback, error),
  );
}
