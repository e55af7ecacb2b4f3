import {
  checkCount,
  checkDuration,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
  wrongType,
} from '../core/arguments.js';
import { rejected } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { checkMayStart, type NameOptions, type RunOptions, runTimeoutIn } from '../core/options.js';
import { notOurs, tag } from '../core/tag.js';
import { checkWeight, tooHeavy } from '../core/weight.js';
import { type RateOptions, readRateOptions } from './budget.js';
import { newCall } from './key.js';
import { Keys } from './keys.js';

/** Options of a `KeyedLimiter`. */
export interface KeyedLimiterOptions extends NameOptions {
  /** The most tasks of one key to run at once, 1 by default. It may be `Infinity`. */
  concurrency?: number | undefined;
  /** The rate of each key, as a `RateLimiter`'s options. */
  rate?: RateOptions | undefined;
  /** The most tasks of all keys to run at once, `Infinity` by default. Keys take turns at it. */
  total?: number | undefined;
}

/** Options of one call to a `KeyedLimiter`. */
export interface KeyedRunOptions extends RunOptions {
  /** How much of its key's `rate` the call spends: a whole number, 1 by default. It takes one slot, whatever its weight. */
  weight?: number | undefined;
}

/** A snapshot of a `KeyedLimiter`, or of one of its keys. */
export interface KeyedLimiterStats {
  /** Keys that have calls, or whose rate has yet to recover. For one key, 1 or 0. */
  keys: number;
  /** Tasks in progress, those whose caller gave up included. */
  running: number;
  /** Callers whose task has not started. */
  waiting: number;
}

let keysIn: (limiter: KeyedLimiter) => Keys;

/** Limits the tasks of each key, as a `Map` compares keys. With no options it is a lock per key. */
export class KeyedLimiter<K = unknown> implements Disposable {
  readonly #keys: Keys;

  constructor(options?: KeyedLimiterOptions) {
    this.#keys = new Keys(
      labelOf(nameIn(options), 'KeyedLimiter'),
      checkCount('concurrency', orDefault(options?.concurrency, 1), 1),
      checkCount('total', orDefault(options?.total, Infinity), 1),
      readRate(options?.rate),
    );
  }

  static {
    tag(this, 'KeyedLimiter');
    keysIn = (limiter) => limiter.#keys;
  }

  /**
   * Runs `task` when its key's limits and `total` allow it. Calls of one key start in order.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does, and spends nothing.
   * A running one has its signal aborted, and keeps its slot until it returns.
   */
  run<T>(key: K, task: Task<T>, options?: KeyedRunOptions): Promise<T> {
    let weight: number;
    let runTimeout: number | undefined;
    try {
      checkFunction('task', task);
      weight = options?.weight === undefined ? 1 : this.#checkWeight(options.weight);
      runTimeout = runTimeoutIn(options);
      checkMayStart(options);
    } catch (error) {
      return rejected(this.#keys, 'run', error);
    }
    return this.#keys.run(key, newCall(task, weight), runTimeout, options);
  }

  /** Starts no task of `key` for `ms`, as a server's Retry-After asks. It never shortens an earlier pause. */
  pauseFor(key: K, ms: number): void {
    this.#keys.pauseFor(key, checkDuration('ms', ms));
  }

  /** A snapshot of all the keys, or of the one that is given. */
  stats(...key: [key?: K]): KeyedLimiterStats {
    const { known, running, waiting } = this.#keys;
    if (key.length === 0) return { keys: known.size, running, waiting };
    const state = known.get(key[0]);
    return {
      keys: state === undefined ? 0 : 1,
      running: state?.running ?? 0,
      waiting: state?.calls.size ?? 0,
    };
  }

  /** Rejects waiters and later calls with `StoppedError`. Running tasks finish. */
  [Symbol.dispose](): void {
    this.#keys.dispose();
  }

  #checkWeight(given: unknown): number {
    const weight = checkWeight(given);
    const { rate, label } = this.#keys;
    const most = rate?.burst ?? rate?.limit ?? Infinity;
    if (weight > most) throw tooHeavy(weight, most, label, rate?.burst === undefined ? 'limit' : 'burst');
    return weight;
  }
}

/** Checks an option that is a `KeyedLimiter` or the options of one, and gives the state behind it. */
export function keysOf(given: KeyedLimiter | KeyedLimiterOptions, name: string): Keys {
  if (given instanceof KeyedLimiter) return keysIn(given);
  if (Object.prototype.toString.call(given) === '[object Object]') return keysIn(new KeyedLimiter(given));
  throw notOurs(name, 'a KeyedLimiter, or options such as { concurrency: 2 }', given, 'KeyedLimiter');
}

function readRate(rate: RateOptions | undefined): RateOptions | undefined {
  if (rate === undefined) return undefined;
  // Each key needs a limiter of its own, so one that was made already is a mistake.
  if (typeof rate !== 'object' || rate === null || 'acquire' in rate) {
    throw wrongType('rate', 'options such as { limit: 5, interval: 1000 }', rate);
  }
  return readRateOptions(rate, 'rate.');
}
