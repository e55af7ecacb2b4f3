import { orDefault } from '../core/arguments.js';
import { extend } from '../core/extend.js';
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
  const { name, signal, timeout, pause, onProgress, onDrop, window } = options ?? {};
  const own = { signal: undefined, timeout: undefined, window: orDefault(window, Infinity) };
  return await pipeline(items, { name, signal, timeout, pause, onProgress, onDrop })
    .map(fn, extend(options, own))
    .toArray();
}
