import type { Sender } from '../channel/ends.js';
import type { TaskContext } from '../core/context.js';
import type { NameOptions, WaitOptions } from '../core/options.js';
import type { PauseToken } from '../sync/pause.js';
import type { Source } from './cursor.js';
import type { WebWritable } from './into.js';
import type { StageFunction, StageOptions } from './stage-options.js';
import type { PipelineStats } from './stats.js';

/** Options of a whole pipeline. `signal` and `timeout` cover the run, from when its end is attached. */
export interface PipelineOptions extends WaitOptions, NameOptions {
  /** No call starts and no item is pulled while this token's pause is requested. Running calls count as its work. */
  pause?: PauseToken | undefined;
  /** Gets the statistics at most every 100 ms while items move, and once more when the run has finished. */
  onProgress?: ((stats: PipelineStats) => void) | undefined;
  /** Gets each item that an early exit leaves in a stage: an input that waited for its call or its next attempt, or an output that waited to be handed on. */
  onDrop?: ((item: unknown, stageName: string) => void) | undefined;
  /**
   * Gets the failures that the run's result cannot carry. What `onDrop` or `onProgress` throws is an unhandled
   * rejection without it. Failures after the first are discarded without it. To skip items, see a stage's `onError`.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** Options of `batch`. */
export interface BatchOptions extends NameOptions {
  /** The most items in a batch. */
  size: number;
  /** Milliseconds after its first item at which a short batch is handed on. By default it waits to be full. */
  maxWait?: number | undefined;
}

/** Options of `into`. */
export interface IntoOptions extends NameOptions {
  /** Whether to close the target when the run ends, which is the default. */
  close?: boolean | undefined;
}

/**
 * A chain of stages over a source. Each stage method gives a longer chain, and nothing runs until an end is attached.
 *
 * Cancel safety, for every end: a failure, abort or `break` aborts the running calls, waits for them to return,
 * closes the source, and gives the items left in the stages to `onDrop`.
 */
export interface Pipeline<T> extends AsyncIterable<T> {
  /** Replaces each item with what `fn` returns. */
  map<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<Awaited<R>>;
  /** Keeps the items that a type guard accepts. */
  filter<S extends T>(
    fn: (item: T, context: TaskContext) => item is S,
    options?: StageOptions<T>,
  ): Pipeline<S>;
  /** Keeps the items for which `fn` gives a truthy value. */
  filter(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Pipeline<T>;
  /**
   * Replaces each item with the items of the iterable, sync or async, that `fn` returns. They are read one at a time,
   * and count as part of the call for `concurrency`, `key` and `onError`, but not for `retry` and `timeout`.
   */
  flatMap<R>(fn: StageFunction<T, Source<R>>, options?: StageOptions<T>): Pipeline<R>;
  /** Calls `fn` for each item, and hands the item on once that has returned. */
  tap<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<T>;
  /** Lets the stages before it run up to `size` items ahead. */
  buffer(size: number, options?: NameOptions): Pipeline<T>;
  /** Hands on the first `count` items and pulls no more. The stages before it then end as on a `break`. */
  take(count: number, options?: NameOptions): Pipeline<T>;
  /**
   * Passes the items through an async generator, for a stage with state. The source's error is thrown into its loop,
   * and so is the abort's reason on an early exit. What it throws arrives after the items that it has yielded.
   */
  through<R>(
    fn: (items: AsyncIterable<T>, context: TaskContext) => AsyncIterable<R>,
    options?: NameOptions,
  ): Pipeline<R>;
  /** Groups items into arrays, which are never empty. */
  batch(options: BatchOptions): Pipeline<T[]>;

  /** Runs the pipeline, calling `fn` for each item. Calls start in order, and `ordered` has no effect. */
  forEach<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Promise<void>;
  /** Runs the pipeline, folding its items into one value, one at a time. */
  reduce<A>(
    fn: (accumulator: A, item: T, context: TaskContext) => A | PromiseLike<A>,
    initial: A,
  ): Promise<A>;
  /**
   * Runs the pipeline, sending its items to a channel or writing them to a web stream, and then closes that target,
   * with the run's error if there is one. An item that the target refuses fails the run and goes to `onDrop`.
   */
  into(target: Sender<T> | WebWritable<T>, options?: IntoOptions): Promise<void>;
  /** Runs the pipeline, and gives all its items. */
  toArray(): Promise<T[]>;
  /** Runs the pipeline from the first `next()`. `return()` ends it, even while a `next()` is pending. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T>;

  /** A snapshot of the latest run of any chain made from this `pipeline(...)` call. All zeros before the first. */
  stats(): PipelineStats;
}
