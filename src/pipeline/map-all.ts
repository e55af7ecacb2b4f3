import { orDefault } from '../core/arguments.js';
import { checkWaitOptions } from '../core/options.js';
import type { PipelineOptions } from './api.js';
import { pipeline } from './pipeline.js';
import type { Source } from './sources/open.js';
import type { StageFunction, StageOptions } from './stages/options.js';

/** Options of `mapAll`: those of a pipeline and of `map`. `timeout` covers the whole run, and `onError` skips an item. */
export interface MapAllOptions<T, R = unknown>
  extends Omit<PipelineOptions, 'onError'>, Omit<StageOptions<T, R>, 'timeout'> {}

/**
 * Calls `fn` for each item, `concurrency` at a time, and gives the results in order. A slow item holds up no other.
 * To limit the time of one call, give `retry: { attempts: 1, attemptTimeout }`.
 *
 * Cancel safety: a failure, abort or timeout aborts the calls, and it rejects once the running ones have returned.
 */
export async function mapAll<T, R>(
  items: Source<T>,
  fn: StageFunction<T, R>,
  options?: MapAllOptions<T, R>,
): Promise<Awaited<R>[]> {
  checkWaitOptions(options);
  const given = options ?? {};
  // By name, so that an inherited option counts too.
  const { name, signal, timeout, pause, onProgress, onDrop } = given;
  const { concurrency, ordered, key, perKey, retry, rateLimiter, onError } = given;
  const window = orDefault(given.window, Infinity);
  const stage = { name, concurrency, window, ordered, key, perKey, retry, rateLimiter, onError };
  return await pipeline(items, { name, signal, timeout, pause, onProgress, onDrop })
    .map(fn, stage satisfies Record<keyof Omit<StageOptions<T, R>, 'timeout'>, unknown>)
    .toArray();
}
