import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
} from '../../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import type { MaxWaitingOptions, NameOptions, RunOptions } from '../../core/options.js';
import type { TaskContext } from '../../core/run/context.js';
import type { StopOptions } from '../../core/run/shutdown.js';
import { tag } from '../../core/tag.js';
import { WaitLimit } from '../../core/wait/wait-limit.js';
import { readWeighing } from '../../core/weight.js';
import { costFunctionOf, type Rate } from '../../limit/rate/rate-limiter.js';
import { BatcherState, type BatcherSettings } from './batcher-state.js';
import { readSharedRunSettings } from './shared-run.js';

const BATCHER_OPTIONS =
  'size maxWait maxWeight weigh concurrency capacity maxWaiting runTimeout rateLimiter key onError name';

/**
 * The function that a {@link Batcher} calls with each batch of inputs.
 *
 * It returns an array with one result for each input, in the same order. An `Error` in that array rejects
 * only the call for that input. If the function throws, every call in the batch is rejected with that error.
 * If the array has the wrong length, every call is rejected with a `TypeError`.
 *
 * It may return a `Map` instead, which suits a query that gives its rows in any order. Each call gets the entry for
 * `key(input)`, or for the input itself if the batcher has no `key`. If there is no such entry, only that call is
 * rejected, with a {@link MillraceError} whose code is `ERR_MISSING_RESULT`. An entry may be an `Error` too.
 *
 * The function's signal does not follow any single caller. While the batch runs, the signal aborts once every
 * caller has given up, when `runTimeout` passes, or when a `stop` aborts. After the function has returned, the
 * signal aborts once the signals of all the callers that were still waiting have aborted. That never happens if
 * one of those callers passed no signal.
 *
 * @example
 * ```ts
 * import { Batcher } from 'millrace';
 *
 * const rows = [{ id: 7, name: 'Ada' }];
 * await using names = new Batcher(async (ids: number[]) => {
 *   const found = rows.filter((row) => ids.includes(row.id));
 *   return new Map(found.map((row) => [row.id, row.name]));
 * });
 * console.log(await Promise.all([7, 8].map((id) => names.call(id).catch((error) => error.code))));
 * // → [ 'Ada', 'ERR_MISSING_RESULT' ]
 * ```
 */
export type BatchFunction<I, O> = (
  inputs: I[],
  context: TaskContext,
) =>
  | readonly (O | Error)[]
  | ReadonlyMap<unknown, O | Error>
  | PromiseLike<readonly (O | Error)[] | ReadonlyMap<unknown, O | Error>>;

/** The options of a {@link Batcher}. */
export interface BatcherOptions<I> extends NameOptions, MaxWaitingOptions {
  /**
   * The most inputs in one batch. A full batch does not wait for `maxWait`.
   *
   * @defaultValue 100
   */
  size?: number | undefined;
  /**
   * How long an input waits for others to join its batch, in milliseconds.
   *
   * With 0, a batch collects the calls that are made before the next turn of the event loop. An input may
   * wait longer if `concurrency` or `rateLimiter` holds its batch back.
   *
   * @defaultValue 0
   */
  maxWait?: number | undefined;
  /**
   * The greatest total weight of a batch, such as a number of bytes. It requires `weigh`.
   *
   * An input that is heavier than this is not rejected. It goes in a batch of its own.
   *
   * @defaultValue No limit.
   */
  maxWeight?: number | undefined;
  /** Returns the weight of an input: a finite number, 0 or more. It requires `maxWeight`. */
  weigh?: ((input: I) => number) | undefined;
  /**
   * The most batches that may run at the same time. It may be `Infinity`.
   *
   * While this many batches are running, new inputs go on collecting for the next batch.
   *
   * @defaultValue 1
   */
  concurrency?: number | undefined;
  /**
   * The most inputs that count as queued, which is also a limit on the size of a batch.
   *
   * Further calls are not rejected. They wait in order, with their inputs in memory. So `capacity` does not
   * bound memory if a producer keeps calling without awaiting the results. Set `maxWaiting` for that.
   *
   * @defaultValue 1,024, or `size` if that is more.
   */
  capacity?: number | undefined;
  /**
   * The most callers that may wait for their batch to start. Once this many are waiting, another call that would
   * have to wait is rejected at once with an {@link OverflowError}, and is counted in `stats().refused`.
   *
   * A call does not have to wait if its batch can start at once, or if a running batch has its `key`. Once
   * this many callers are waiting, their batch counts as full, even if it is smaller than `size`. So with 0,
   * each call runs in a batch of its own or is rejected.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
  /**
   * The time limit for each batch, in milliseconds from its start. When the limit passes, all the batch's callers
   * are rejected with a {@link TimeoutError}, and the function's signal aborts.
   *
   * The batch counts against `concurrency` until the function returns. Later calls with the same `key` go in a
   * new batch.
   *
   * @defaultValue No limit.
   */
  runTimeout?: number | undefined;
  /**
   * A rate that every batch waits for and spends, or a function that returns the rate for a batch's inputs.
   *
   * The function may be called more than once for a batch. If a caller gives up while the batch is waiting
   * for its rate, the function is called again with the remaining inputs.
   */
  rateLimiter?: Rate | ((inputs: I[]) => Rate | undefined) | undefined;
  /**
   * Returns a key for an input, so that calls with the same key share one place in a batch and one result.
   *
   * A call shares with an earlier call that is still waiting or running. Finished results are not cached.
   * Keys are compared as a `Map` compares them.
   *
   * @defaultValue Every call has its own place in the batch.
   */
  key?: ((input: I) => unknown) | undefined;
  /**
   * Receives the error of a batch, or of one input, whose callers have all given up or timed out.
   *
   * A batch that merely rethrows the reason of its aborted signal is not reported.
   *
   * @defaultValue The error is ignored.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a {@link Batcher}, as returned by {@link Batcher.stats}. */
export interface BatcherStats {
  /** The state is `'draining'` or `'aborting'` from the call of `stop` until the last batch has returned. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** The most batches that may run at the same time. */
  concurrency: number;
  /** The number of running batches, including those whose callers have all given up. */
  running: number;
  /** The number of inputs that are waiting for a batch, counted up to `capacity`. */
  queued: number;
  /** The value of the `capacity` option. */
  capacity: number;
  /** The number of callers whose batch has not started, including those beyond `capacity`. */
  waiting: number;
  /** The number of calls that were rejected because of `maxWaiting`. */
  refused: number;
}

/**
 * Collects single calls into batches, and handles each batch with one call of your function.
 *
 * Use a batcher to turn many small queries into a few large ones. Each caller passes one input and gets one
 * result. Results are not cached.
 *
 * The {@link BatchFunction} serves many callers, so it sees the `AsyncLocalStorage` store in which the
 * batcher was created, and never a caller's store. Create the batcher outside any request.
 *
 * @example
 * ```ts
 * import { Batcher } from 'millrace';
 *
 * await using users = new Batcher(async (ids: number[]) => {
 *   console.log('query', ids); // → query [ 1, 2, 3 ]
 *   return ids.map((id) => `user ${id}`);
 * });
 *
 * const names = await Promise.all([users.call(1), users.call(2), users.call(3)]);
 * console.log(names); // → [ 'user 1', 'user 2', 'user 3' ]
 * ```
 */
export class Batcher<I, O> implements AsyncDisposable {
  readonly #state: BatcherState;

  /** Creates a batcher that passes each batch to `fn`. */
  constructor(fn: BatchFunction<I, O>, options?: BatcherOptions<I>) {
    warnOfMistakes('new Batcher', options, BATCHER_OPTIONS);
    const label = labelOf(nameIn(options), 'Batcher');
    const size = checkCount('size', orDefault(options?.size, 100), 1);
    const given = options as BatcherOptions<unknown> | undefined;
    this.#state = new BatcherState({
      label,
      fn: checkFunction('fn', fn) as BatcherSettings['fn'],
      size,
      maxWait: checkDuration('maxWait', orDefault(given?.maxWait, 0)),
      ...readWeighing(given),
      concurrency: checkCount('concurrency', orDefault(given?.concurrency, 1), 1),
      capacity: checkCount('capacity', orDefault(given?.capacity, Math.max(1024, size)), 0),
      waitLimit: new WaitLimit(given),
      costOf: given?.rateLimiter === undefined ? undefined : costFunctionOf(given.rateLimiter),
      costVaries: typeof given?.rateLimiter === 'function',
      key: checkCallback('key', given?.key),
      ...readSharedRunSettings(given),
    });
  }

  static {
    tag(this, 'Batcher');
  }

  /** A promise that resolves once the batcher has stopped and its last batch has returned. */
  get completion(): Promise<void> {
    return this.#state.shutdown.completion.promise;
  }

  /**
   * Adds `input` to a batch, and returns the result for that input.
   *
   * Calls can share a batch only if they are pending together. A loop that awaits each call before it makes
   * the next one gets batches of one input.
   *
   * `timeout` covers the wait for the batch and the batch's run together. With `timeout: 0`, the call is
   * rejected unless its batch can start at once, which normally means that this input fills the batch.
   * `waitTimeout` covers only the wait for the batch to start, which includes `maxWait`. To limit the run alone,
   * give `runTimeout` to the constructor.
   *
   * Cancel safety: an abort or a timeout rejects this call at once. If the batch has not started, the input
   * is removed from it, unless another caller shares the input's `key`. If the batch is running, the input
   * may still take effect. The batch's signal aborts only when all its callers have given up.
   *
   * @throws The `Error` that the function returned for this input, or the error that the function threw.
   * @throws A {@link MillraceError} with the code `ERR_MISSING_RESULT` if the function returned a `Map` that has
   * no entry for this input.
   * @throws {@link OverflowError} if the call would have to wait, and `maxWaiting` callers are waiting already.
   * @throws {@link StoppedError} if `stop` was called earlier, or if a `stop` aborts before the batch starts.
   *
   * @example
   * ```ts
   * import { Batcher } from 'millrace';
   *
   * await using users = new Batcher(async (ids: number[]) =>
   *   ids.map((id) => (id === 8 ? new Error('no such user') : { id })),
   * );
   * const results = await Promise.allSettled([users.call(7), users.call(8)]);
   * console.log(results.map(({ status }) => status)); // → [ 'fulfilled', 'rejected' ]
   * ```
   */
  call(input: I, options?: Omit<RunOptions, 'runTimeout'>): Promise<O> {
    warnIfDiagnosing('Batcher.call', options, 'waitTimeout signal timeout');
    return this.#state.call(input, options);
  }

  /**
   * Keeps later calls with this key from sharing a batch that has already started.
   *
   * Call it after a write, so that the next read does not get a result from before the write. The running batch
   * is not aborted, and its callers still get its result. An input whose batch has not started is still shared,
   * since its result will be fresh. Without the `key` option nothing is shared, so this does nothing.
   *
   * @param key - What the `key` option returns for the input.
   *
   * @example
   * ```ts
   * import { Batcher } from 'millrace';
   *
   * let name = 'Ada';
   * await using names = new Batcher(async (ids: number[]) => ids.map(() => name), { size: 1, key: (id) => id });
   * const before = names.call(7);
   * name = 'Grace';
   * names.forget(7);
   * console.log(await Promise.all([before, names.call(7)])); // → [ 'Ada', 'Grace' ]
   * ```
   */
  forget(key: unknown): void {
    this.#state.forget(key);
  }

  /**
   * Stops the batcher, and resolves once every batch has returned.
   *
   * Later calls are rejected with {@link StoppedError}. By default the waiting inputs are still processed,
   * without waiting for `maxWait`. With `mode: 'abort'`, their calls are rejected with `StoppedError`, and
   * the running batches have their signals aborted.
   *
   * This method takes no `signal` or `timeout`, because it has to see the work end. Pass a `gracePeriod` to
   * abort the work after a while, or wrap the call in {@link withTimeout} to stop waiting.
   */
  stop(options?: StopOptions): Promise<void> {
    warnOfMistakes('Batcher.stop', options, 'mode gracePeriod');
    return this.#state.shutdown.stop(options);
  }

  /** Returns a snapshot of the batches and the waiting callers. */
  stats(): BatcherStats {
    const { shutdown, settings, running, queue } = this.#state;
    const { concurrency, capacity, waitLimit } = settings;
    return {
      state: shutdown.phase,
      concurrency,
      running: running.size,
      queued: Math.min(queue.size, capacity),
      capacity,
      waiting: queue.callerCount,
      refused: waitLimit.refused,
    };
  }

  /** Calls {@link Batcher.stop} with no options, so the waiting inputs are still processed. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
