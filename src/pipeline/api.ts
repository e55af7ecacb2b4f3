import type { Sender } from '../channel/ends.js';
import type { TaskContext } from '../core/context.js';
import type { NameOptions, WaitOptions } from '../core/options.js';
import type { PauseToken } from '../sync/pause.js';
import type { IntoOptions } from './ends/into.js';
import type { NodeWritable } from './ends/node-target.js';
import type { WebWritable } from './ends/targets.js';
import type { Source } from './sources/open.js';
import type { BatchOptions } from './stages/batch.js';
import type { ExpandContext } from './stages/expand.js';
import type { StageContext, StageFunction, StageOptions } from './stages/options.js';
import type { PipelineStats } from './stats/stats.js';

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

/** The branches of `route`. Each function attaches one end to its items, and gives that end's promise. */
export type Branches<T> = Record<string, (items: Pipeline<T>) => unknown>;

/** What each branch of `route` gave, by its name. */
export type BranchResults<B> = {
  -readonly [K in keyof B]: B[K] extends (items: never) => infer R ? Awaited<R> : never;
};

/**
 * A chain of stages over a source. Each stage method gives a longer chain, and nothing runs until an end is attached.
 *
 * Cancel safety, for every end: a failure, abort or `break` aborts the calls made for the items still inside,
 * waits for the running ones to return, closes the source, and gives the items left in the stages to `onDrop`.
 */
export interface Pipeline<T> extends AsyncIterable<T> {
  /** Replaces each item with what `fn` returns. */
  map<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<Awaited<R>>;
  /** Keeps the items that a type guard accepts. */
  filter<S extends T>(
    fn: (item: T, context: StageContext) => item is S,
    options?: StageOptions<T>,
  ): Pipeline<S>;
  /** Keeps the items for which `fn` gives a truthy value. */
  filter(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Pipeline<T>;
  /**
   * Replaces each item with the items of the iterable, sync or async, that `fn` returns. They are read one at a time,
   * and count as part of the call for `concurrency`, `key` and `onError`. With a generator, `timeout`, `rateLimiter`,
   * `perKey` and `retry` cover its own running time too, and it is tried again only before its first item.
   */
  flatMap<R>(fn: StageFunction<T, Source<R>>, options?: StageOptions<T>): Pipeline<R>;
  /** Calls `fn` for each item, and hands the item on once that has returned. */
  tap<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<T>;
  /**
   * An unordered `map` whose `add(item)` feeds the stage itself, with no bound. It ends when nothing is left.
   * Only a successful attempt's additions count. An input stays inside until all that stems from it is finished.
   */
  expand<R>(
    fn: (item: T, context: ExpandContext<T>) => R | PromiseLike<R>,
    options?: StageOptions<T, R>,
  ): Pipeline<Awaited<R>>;
  /** Lets the stages before it run up to `size` items ahead. */
  buffer(size: number, options?: NameOptions): Pipeline<T>;
  /** Hands on the first `count` items and pulls no more. The stages before it then end as on a `break`. */
  take(count: number, options?: NameOptions): Pipeline<T>;
  /** Leaves out the first `count` items, as a filter would. */
  skip(count: number, options?: NameOptions): Pipeline<T>;
  /**
   * Passes the items through an async generator, for a stage with state. The source's error is thrown into its loop,
   * and so is the abort's reason on an early exit. What it throws arrives after the items that it has yielded.
   * It refuses a tracked source.
   */
  through<R>(
    fn: (items: AsyncIterable<T>, context: TaskContext) => AsyncIterable<R>,
    options?: NameOptions,
  ): Pipeline<R>;
  /** Groups items into arrays, which are never empty. */
  batch(options: BatchOptions<T>): Pipeline<T[]>;

  /** Runs the pipeline, calling `fn` for each item. Calls start in order, and `ordered` has no effect. */
  forEach<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Promise<void>;
  /** Runs the pipeline, folding its items into one value, one at a time. */
  reduce<A>(
    fn: (accumulator: A, item: T, context: StageContext) => A | PromiseLike<A>,
    initial: A,
  ): Promise<A>;
  /**
   * Runs the pipeline, sending its items to a channel or writing them to a web or Node stream, and then closes that
   * target, with the run's error if there is one. A target that fails or closes fails the run at once, and an item that
   * it refuses goes to `onDrop`.
   */
  into(target: Sender<T> | WebWritable<T> | NodeWritable, options?: IntoOptions): Promise<void>;
  /**
   * Runs the pipeline, giving each item to the branches that `pick` names, or to none for `undefined`. The branches are
   * part of this run: a failure in one ends them all, and a slow one slows the source. An item for a branch that has
   * left, as by `take`, goes to `onDrop`. It resolves with what each branch's function gave.
   */
  route<B extends Branches<T>>(
    pick: (item: T) => keyof B | readonly (keyof B)[] | undefined,
    branches: B,
    options?: NameOptions,
  ): Promise<BranchResults<B>>;
  /** Runs the pipeline, and gives all its items. */
  toArray(): Promise<T[]>;
  /** Runs the pipeline from the first `next()`. `return()` ends it, even while a `next()` is pending. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T>;

  /** A snapshot of the latest run of any chain made from this `pipeline(...)` call. All zeros before the first. */
  stats(): PipelineStats;
}
