import { checkCount, checkDuration, labelOf, nameIn, orDefault, wrongType } from '../../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import type { MaxWaitingOptions, NameOptions, RunOptions } from '../../core/options.js';
import type { Task } from '../../core/run/context.js';
import { notOurs, tag } from '../../core/tag.js';
import type { Permit } from '../../sync/permit.js';
import { type RateOptions, readRateOptions } from '../rate/rate-options.js';
import { KeyedState } from './keyed-state.js';

/** The options of a {@link KeyedLimiter}. */
export interface KeyedLimiterOptions extends NameOptions, MaxWaitingOptions {
  /**
   * The most tasks of one key that may run at the same time.
   *
   * The default also applies when you set `rate`. To limit only the rate, set this to `Infinity`.
   *
   * @defaultValue 1
   */
  concurrency?: number | undefined;
  /**
   * How often the tasks of one key may start. Each key is counted separately.
   *
   * Pass options such as `{ limit: 5, interval: 1000 }`, and not a {@link RateLimiter}.
   *
   * @defaultValue No limit.
   */
  rate?: RateOptions | undefined;
  /**
   * The most tasks that may run at the same time, across all keys.
   *
   * When this limit is reached, the keys take turns, so a busy key cannot starve the others. A call that is
   * waiting for its own key's `concurrency` or `rate` does not count against the total.
   *
   * @defaultValue `Infinity`
   */
  total?: number | undefined;
  /**
   * The most calls of `run` and `acquire` that may wait for one key. Each key is counted separately. Once this many are
   * waiting, another call for that key that would have to wait is rejected at once with an
   * {@link OverflowError}, and is counted in `stats().refused`. With 0, no call ever waits.
   *
   * If a pipeline stage shares the limiter as its `perKey`, the stage's items are neither counted nor refused.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
}

/** The options of {@link KeyedLimiter.run}. */
export interface KeyedRunOptions extends RunOptions {
  /**
   * How much of its key's `rate` the call spends: a whole number of at least 1.
   *
   * The call counts as one task for `concurrency` and `total`, whatever its weight.
   *
   * @defaultValue 1
   */
  weight?: number | undefined;
}

/** A snapshot of a {@link KeyedLimiter} or of one key, as returned by {@link KeyedLimiter.stats}. */
export interface KeyedLimiterStats {
  /**
   * The number of keys that the limiter remembers. In the snapshot of one key, this is 1 or 0.
   *
   * A key is remembered while it has calls, while it is paused, and while past calls count against its rate.
   */
  keys: number;
  /** The number of running tasks, including those whose caller has given up, and of permits that are held. */
  running: number;
  /** The number of callers whose task has not started. */
  waiting: number;
  /**
   * The number of calls that were rejected because of `maxWaiting`. The count of one key starts again from 0
   * when the key is forgotten, but the count of the whole limiter never does.
   */
  refused: number;
}

/** Lets `keyedStateOf` read the private state of a limiter. */
let stateOf: (limiter: KeyedLimiter) => KeyedState;

/**
 * Limits concurrency and rate separately for each key, such as a user, a host or a row.
 *
 * With no options, it is a lock for each key: the tasks of one key run one at a time, and different keys run
 * in parallel. Like a {@link Mutex}, it is not reentrant.
 *
 * Keys are compared as a `Map` compares them. The limiter forgets a key once the key has no calls and no
 * longer counts against a rate, so you do not need to remove keys.
 *
 * @example
 * ```ts
 * import { KeyedLimiter, sleep } from 'millrace';
 *
 * using hosts = new KeyedLimiter<string>({ concurrency: 2, total: 20 });
 * const pages = ['a', 'a', 'a', 'b'].map((host) => hosts.run(host, ({ signal }) => sleep(5, { signal })));
 * console.log(hosts.stats()); // → { keys: 2, running: 3, waiting: 1, refused: 0 }
 * console.log(hosts.stats('a')); // → { keys: 1, running: 2, waiting: 1, refused: 0 }
 * await Promise.all(pages);
 * ```
 */
export class KeyedLimiter<K = unknown> implements Disposable {
  readonly #state: KeyedState;

  /** Creates a limiter that applies the same limits to every key. */
  constructor(options?: KeyedLimiterOptions) {
    warnOfMistakes('new KeyedLimiter', options, 'concurrency rate total maxWaiting name');
    const label = labelOf(nameIn(options), 'KeyedLimiter');
    const limits = {
      concurrency: checkCount('concurrency', orDefault(options?.concurrency, 1), 1),
      total: checkCount('total', orDefault(options?.total, Infinity), 1),
      rate: readRate(options?.rate),
    };
    this.#state = new KeyedState(label, limits, options);
  }

  static {
    tag(this, 'KeyedLimiter');
    stateOf = (limiter) => limiter.#state;
  }

  /**
   * Runs `task` once the limits of `key` and the `total` allow it, and returns the task's result.
   *
   * The tasks of one key start in the order of their calls. If there is no need to wait, `task` may be called
   * synchronously, before this method returns.
   *
   * `timeout` covers the wait and the task together, while `waitTimeout` covers only the wait and `runTimeout`
   * only the task. With `timeout: 0`, a call that would have to wait is rejected. A task that can start at once
   * does start, but it times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs,
   * and spends none of the rate. A running task has its signal aborted, and counts against `concurrency` and
   * `total` until it returns. So the task may still take effect after the call has rejected.
   *
   * @throws `RangeError` if `weight` is more than the rate's `burst`, or than its `limit` if it has no
   * `burst`.
   * @throws {@link StoppedError} if the limiter is disposed before the task is admitted.
   * @throws {@link OverflowError} if the call would have to wait, and `maxWaiting` callers are already waiting
   * for `key`.
   */
  run<T>(key: K, task: Task<T>, options?: KeyedRunOptions): Promise<T> {
    warnIfDiagnosing('KeyedLimiter.run', options, 'weight waitTimeout runTimeout signal timeout');
    return this.#state.runner.run('run', task, options, { key, weight: options?.weight });
  }

  /**
   * Waits until the limits of `key` and the `total` allow one more task, and returns a {@link Permit} for it.
   *
   * The permit counts as a running task until you release it, and the rate is spent when the permit is granted.
   * Calls of `acquire` and `run` wait in the same queue. Prefer {@link KeyedLimiter.run} when the work fits in
   * one function, because `run` cannot forget to release.
   *
   * `pauseFor` does not take back a permit that has been granted. So to hold back the key's next caller, call
   * `pauseFor` before you release your permit.
   *
   * Cancel safety: if the call rejects, it has taken nothing and spent none of the rate. If it resolves, you
   * must release the permit, even if the signal has aborted in the meantime.
   *
   * @throws `RangeError` if `weight` is more than the rate's `burst`, or than its `limit` if it has no
   * `burst`.
   * @throws {@link StoppedError} if the limiter is disposed before the permit is granted.
   * @throws {@link OverflowError} if the call would have to wait, and `maxWaiting` callers are already waiting
   * for `key`.
   *
   * @example
   * ```ts
   * import { KeyedLimiter } from 'millrace';
   *
   * using accounts = new KeyedLimiter<string>();
   * {
   *   using permit = await accounts.acquire('alice');
   *   console.log(accounts.stats('alice').running); // → 1
   * }
   * console.log(accounts.stats('alice').running); // → 0
   * ```
   */
  acquire(key: K, options?: Omit<KeyedRunOptions, 'waitTimeout' | 'runTimeout'>): Promise<Permit> {
    warnIfDiagnosing('KeyedLimiter.acquire', options, 'weight signal timeout');
    return this.#state.runner.acquire('acquire', options, { key, weight: options?.weight });
  }

  /**
   * Starts no task of `key` for the next `ms` milliseconds, for example to obey a Retry-After header.
   *
   * The pause also holds back calls that are already waiting. Running tasks and other keys are not affected.
   * A later call can lengthen a pause, but never shortens it. The limiter does not need to have a `rate`.
   *
   * @example
   * ```ts
   * import { KeyedLimiter } from 'millrace';
   *
   * using hosts = new KeyedLimiter<string>();
   * hosts.pauseFor('a', 60_000);
   * await hosts.run('a', () => 'fetched', { timeout: 10 }).catch((error) => console.log(error.name));
   * // → TimeoutError
   * console.log(await hosts.run('b', () => 'fetched')); // → fetched
   * ```
   */
  pauseFor(key: K, ms: number): void {
    this.#state.pauseFor(key, checkDuration('ms', ms));
  }

  /** Returns a snapshot of the whole limiter, or of one key if you pass a key. */
  stats(...key: [key?: K]): KeyedLimiterStats {
    const { running, waiting, runner } = this.#state;
    const keys = this.#state.rememberedKeys();
    if (key.length === 0) return { keys: keys.size, running, waiting, refused: runner.refused };
    const found = keys.get(key[0]);
    if (found === undefined) return { keys: 0, running: 0, waiting: 0, refused: 0 };
    return { keys: 1, running: found.running, waiting: found.calls.size, refused: found.refused };
  }

  /**
   * Rejects the waiting callers, and all later calls, with {@link StoppedError}.
   *
   * Running tasks are neither aborted nor awaited.
   */
  [Symbol.dispose](): void {
    this.#state.dispose();
  }
}

/** Checks a stage's option that is either a `KeyedLimiter` or the options for a new one, and returns the limiter's state. */
export function keyedStateOf(given: KeyedLimiter | KeyedLimiterOptions, name: string): KeyedState {
  if (given instanceof KeyedLimiter) return stateOf(given);
  if (Object.prototype.toString.call(given) !== '[object Object]') {
    throw notOurs(name, 'a KeyedLimiter, or options such as { concurrency: 2 }', given, 'KeyedLimiter');
  }
  if (given.maxWaiting !== undefined) {
    throw new TypeError(
      `${name}.maxWaiting is not an option: a stage never refuses an item that has to wait`,
    );
  }
  return stateOf(new KeyedLimiter(given));
}

function readRate(rate: RateOptions | undefined): RateOptions | undefined {
  if (rate === undefined) return undefined;
  // Each key needs a limiter of its own, so passing a RateLimiter here is a mistake.
  if (typeof rate !== 'object' || rate === null || 'acquire' in rate) {
    throw wrongType('rate', 'options such as { limit: 5, interval: 1000 }', rate);
  }
  // The options of a RateLimiter fit this type too. If we ignored their `maxWaiting`, the backlog would have no limit.
  if ((rate as MaxWaitingOptions).maxWaiting !== undefined) {
    throw new TypeError('rate.maxWaiting is not an option: give maxWaiting to the KeyedLimiter itself');
  }
  warnOfMistakes('rate', rate, 'limit interval burst countFrom');
  return readRateOptions(rate, 'rate.');
}
