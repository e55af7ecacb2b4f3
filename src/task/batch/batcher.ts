import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
} from '../../core/arguments.js';
import type { TaskContext } from '../../core/context.js';
import type { NameOptions, WaitOptions } from '../../core/options.js';
import type { StopOptions } from '../../core/shutdown.js';
import { tag } from '../../core/tag.js';
import { readWeighing } from '../../core/weight.js';
import { demandsOf, type Rate } from '../../limit/rate-limiter.js';
import { Collector, type CollectorSettings } from './collector.js';

/** A Batcher's function. It gives one result for each input, in order. An `Error` among them fails that call alone. */
export type BatchFunction<I, O> = (
  inputs: I[],
  context: TaskContext,
) => readonly (O | Error)[] | PromiseLike<readonly (O | Error)[]>;

/** Options of a `Batcher`. */
export interface BatcherOptions<I> extends NameOptions {
  /** The most inputs in a batch, 100 by default. */
  size?: number | undefined;
  /**
   * The most milliseconds that an input waits for a batch to fill.
   * With the default, 0, a batch has the calls made before the event loop's next turn.
   */
  maxWait?: number | undefined;
  /** No batch is heavier than this, but for a single input that is. It needs `weigh`. */
  maxWeight?: number | undefined;
  /** Gives an input's weight, 0 or more. It needs `maxWeight`. */
  weigh?: ((input: I) => number) | undefined;
  /** The most batches to run at once, 1 by default. It may be `Infinity`. */
  concurrency?: number | undefined;
  /**
   * The most inputs that have room to wait for a batch: 1024 by default, or `size` if that is more.
   * Later callers wait for room, so no batch is larger.
   */
  capacity?: number | undefined;
  /** Every batch waits for it and counts against it. A function is asked again if an input leaves during that wait. */
  rateLimiter?: Rate | ((inputs: I[]) => Rate | undefined) | undefined;
  /** Inputs with the same key, as a `Map` compares them, share one result while it is waiting or running. */
  key?: ((input: I) => unknown) | undefined;
  /** Gets the failure of a batch or an input whose callers have all left. Without it, that is dropped. */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a `Batcher`. */
export interface BatcherStats {
  /** `'draining'` and `'aborting'` last from `stop` until the running batches have returned. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** The most batches that run at once. */
  concurrency: number;
  /** Batches in progress, those whose callers gave up included. */
  running: number;
  /** Inputs that have room and wait for a batch. */
  queued: number;
  /** The most inputs that have room. */
  capacity: number;
  /** Callers whose batch has not started. */
  waiting: number;
}

/** Gathers single calls into calls of one function that takes many inputs. It keeps no result. */
export class Batcher<I, O> implements AsyncDisposable {
  readonly #collector: Collector;

  constructor(fn: BatchFunction<I, O>, options?: BatcherOptions<I>) {
    const label = labelOf(nameIn(options), 'Batcher');
    const size = checkCount('size', orDefault(options?.size, 100), 1);
    const given = options as BatcherOptions<unknown> | undefined;
    this.#collector = new Collector({
      label,
      fn: checkFunction('fn', fn) as CollectorSettings['fn'],
      size,
      maxWait: checkDuration('maxWait', orDefault(given?.maxWait, 0)),
      ...readWeighing(given),
      concurrency: checkCount('concurrency', orDefault(given?.concurrency, 1), 1),
      capacity: checkCount('capacity', orDefault(given?.capacity, Math.max(1024, size)), 0),
      demandOf: given?.rateLimiter === undefined ? undefined : demandsOf(given.rateLimiter),
      rateVaries: typeof given?.rateLimiter === 'function',
      key: checkCallback('key', given?.key),
      onError: checkCallback('onError', given?.onError),
    });
  }

  static {
    tag(this, 'Batcher');
  }

  /** Resolves once the batcher has stopped and its batches have returned. */
  get completion(): Promise<void> {
    return this.#collector.shutdown.completion.promise;
  }

  /**
   * Adds `input` to a batch, and gives its result.
   *
   * Cancel safety: the caller is rejected at once, and an input that still waits leaves with its last caller.
   * A running batch's signal aborts once all its callers have left.
   */
  call(input: I, options?: WaitOptions): Promise<O> {
    return this.#collector.call(input, options);
  }

  /** Refuses later calls with `StoppedError`, and resolves once every batch has returned. A drain skips `maxWait`. */
  stop(options?: StopOptions): Promise<void> {
    return this.#collector.shutdown.stop(options);
  }

  /** A snapshot of the batches and the blocked callers. */
  stats(): BatcherStats {
    return this.#collector.stats();
  }

  /** The same as `stop()`: it drains. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
