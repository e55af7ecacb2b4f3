import { orDefault, refuseBareNumber } from '../core/arguments.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { checkWaitOptions } from '../core/options.js';
import type { PipelineOptions } from './api.js';
import { pipeline } from './pipeline.js';
import type { Source } from './sources/open.js';
import type { StageFunction, StageOptions } from './stages/options.js';

const MAP_ALL_OPTIONS =
  'onDrop name signal timeout pause onProgress onError concurrency window ordered key perKey retry rateLimiter acquire';

/**
 * Options for {@link mapAll}, which combine those of a pipeline and those of its `map` stage.
 *
 * `timeout` is the pipeline's, so it covers the whole run. `onError` is the stage's, so it skips the item
 * that failed. `window` is `Infinity` by default.
 */
export interface MapAllOptions<T, R = unknown>
  extends Omit<PipelineOptions, 'onError'>, Omit<StageOptions<T, R>, 'timeout'> {}

/**
 * Calls `fn` for each item, `concurrency` at a time, and resolves with the results in order.
 *
 * It is a short form of `pipeline(items).map(fn).toArray()`, except that a slow item does not keep later
 * items from starting. `concurrency` is 1 by default. An item that `onError` skips has no entry in the array.
 * To limit the time of each call, pass `retry: { attempts: 1, attemptTimeout }`.
 *
 * Cancel safety: a failure, an abort or a timeout aborts the signals of the calls. The promise rejects once
 * the running calls have returned.
 *
 * @example
 * ```ts
 * import { mapAll } from 'millrace';
 *
 * const lengths = await mapAll(['a', 'bb', 'ccc'], async (word) => word.length, { concurrency: 2 });
 * console.log(lengths); // → [ 1, 2, 3 ]
 * ```
 */
export async function mapAll<T, R>(
  items: Source<T>,
  fn: StageFunction<T, R>,
  options?: MapAllOptions<T, R>,
): Promise<Awaited<R>[]> {
  refuseBareNumber(options, 'concurrency');
  warnOfMistakes('mapAll', options, MAP_ALL_OPTIONS);
  checkWaitOptions(options);
  const given = options ?? {};
  // We read each option by name, because a spread would miss an option that is inherited.
  const { name, signal, timeout, pause, onProgress, onDrop } = given;
  const { concurrency, ordered, key, perKey, retry, rateLimiter, acquire, onError } = given;
  const window = orDefault(given.window, Infinity);
  const stage = { name, concurrency, window, ordered, key, perKey, retry, rateLimiter, acquire, onError };
  return await pipeline(items, { name, signal, timeout, pause, onProgress, onDrop })
    .map(fn, stage satisfies Record<keyof Omit<StageOptions<T, R>, 'timeout'>, unknown>)
    .toArray();
}
