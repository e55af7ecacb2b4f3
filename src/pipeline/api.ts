import type { Sender } from '../channel/ends.js';
import type { TaskContext } from '../core/run/context.js';
import type { NameOptions, WaitOptions } from '../core/options.js';
import type { PauseToken } from '../sync/pause.js';
import type { IntoOptions } from './sinks/into.js';
import type { NodeWritable } from './sinks/node-target.js';
import type { WebWritable } from './sinks/targets.js';
import type { Source } from './sources/open.js';
import type { BatchOptions } from './stages/batch.js';
import type { ExpandContext } from './stages/expand.js';
import type { StageContext, StageFunction, StageOptions } from './stages/options.js';
import type { PipelineStats } from './stats/stats.js';

/**
 * Options for a whole pipeline, given to {@link pipeline}.
 *
 * `signal` and `timeout` cover the whole run, from the moment that you attach an end such as `forEach`.
 * Either one stops the run early, in the way that {@link Pipeline} describes. Once the last item is finished,
 * there is nothing left to stop. An abort then has no effect, even if the run is still closing its source.
 */
export interface PipelineOptions extends WaitOptions, NameOptions {
  /**
   * A token that pauses the pipeline. While a pause is requested, no call starts and no item is read from the
   * source. {@link PauseTokenSource.pause} resolves once the running calls have returned.
   *
   * Do not give the same token to an actor or a queue that a stage calls. The stage's call would wait for the
   * paused actor and never return, so `pause()` would never resolve. The stages of one pipeline do not block
   * each other in this way.
   *
   * - If another pipeline is this pipeline's source, give the token to both. Otherwise the inner pipeline
   *   goes on working until its stages are full.
   * - A stage's `retry` option pauses between attempts. If your function calls {@link retry} itself, all the
   *   attempts are part of one call, and the pause waits for them.
   * - A stage's `timeout` keeps counting for an item that has started and is waiting for the pause to end.
   * - If the source ends during a pause, the stages finish their items only after `resume()`.
   * - A pause does not keep the process alive. A program that may pause all its work needs a timer or a
   *   server.
   *
   * A pause does not wait for the following, so they may go on while the pipeline is paused:
   *
   * - a read of the source that had already begun;
   * - a call of a stage's `acquire` that had already begun, and the disposal of its result;
   * - a write that `into` had already given to its target;
   * - the callbacks of {@link track}, which go on recording the items that were finished;
   * - work that a `through` generator does in the background while it waits for its next input.
   *
   * @example
   * ```ts
   * import { PauseTokenSource, pipeline, sleep } from 'millrace';
   *
   * const control = new PauseTokenSource();
   * await control.pause();
   * const run = pipeline(['a'], { pause: control.token }).forEach((item) => console.log(item));
   *
   * await sleep(10);
   * console.log('still paused'); // → still paused
   * control.resume();
   * await run; // → a
   * ```
   */
  pause?: PauseToken | undefined;
  /**
   * Receives the statistics at most every 100 ms while items are moving, and once more when the run has
   * finished. {@link formatStats} turns them into a table.
   */
  onProgress?: ((stats: PipelineStats) => void) | undefined;
  /**
   * Receives each item that is left in a stage when the run stops early, with the name of that stage. The
   * item is either an input that was waiting for its call, or a result that was waiting for the next stage.
   *
   * An item whose call threw does not come here, even if an abort made it throw, because your function
   * already had that item. To put such an item back, catch the error in your function. An item that was
   * waiting for its next attempt under `retry` does come here. So does an item that fails the run in a
   * stage's `key`, in the `weigh` of `batch` or in the `pick` of `route`, since those only look at the item.
   */
  onDrop?: ((item: unknown, stageName: string) => void) | undefined;
  /**
   * Receives the errors that the run cannot throw, since a run rejects with its first failure only. This
   * option does not skip items: for that, see {@link StageOptions.onError}.
   *
   * - It receives each failure after the first. Without this option, those failures are discarded.
   * - It receives a failure of the source, once, if the run stopped for another reason before it reached that
   *   failure. Without this option, the failure is passed to the pipeline that reads this one, if any.
   * - It receives whatever `onDrop` or `onProgress` throws. Without this option, that error becomes an
   *   unhandled rejection.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/**
 * The branches of {@link Pipeline.route}, by name. Each function receives a pipeline of that branch's items.
 * It must attach exactly one end, such as `forEach`, and return the end's promise.
 */
export type Branches<T> = Record<string, (items: Pipeline<T>) => unknown>;

/** The result of {@link Pipeline.route}: what each branch's function resolved with, by the branch's name. */
export type BranchResults<B> = {
  -readonly [K in keyof B]: B[K] extends (items: never) => infer R ? Awaited<R> : never;
};

/**
 * A source of items followed by a chain of stages, made by {@link pipeline}.
 *
 * Each stage method, such as `map`, returns a new and longer pipeline. Nothing runs until you attach an
 * _end_, which consumes the items: `forEach`, `reduce`, `toArray`, `into`, `route` or a `for await` loop.
 *
 * An item is _in flight_ from when it is read from the source until everything that was made from it has been
 * finished by the end, filtered out or skipped.
 *
 * Cancel safety: a failure, an abort, the pipeline's `timeout` and a `break` all stop a run in the same way,
 * whichever end it has.
 *
 * 1. The signals of the running calls abort, and the run waits for those calls to return. The signals of
 *    earlier calls also abort if their item is still in flight: see {@link StageContext}.
 * 2. The items left in the stages go to {@link PipelineOptions.onDrop}.
 * 3. The source is closed, once. {@link Source} says what that means for each kind of source.
 *
 * When a stage's function throws, the run stops at once, and finished items that have not reached the end are
 * dropped. When the source throws, the items before the error go through the stages first. An error from a
 * generator's `finally` block, in the source or in a stage, fails a run that had no other failure.
 */
export interface Pipeline<T> extends AsyncIterable<T> {
  /**
   * Replaces each item with the result of `fn`, which may be async.
   *
   * Results keep the order of the inputs, unless you pass `ordered: false`.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const doubled = pipeline([1, 2, 3]).map(async (n) => n * 2, { concurrency: 2 });
   * console.log(await doubled.toArray()); // → [ 2, 4, 6 ]
   * ```
   */
  map<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<Awaited<R>>;
  /**
   * Keeps the items that a type guard accepts, and narrows their type.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const words = pipeline(['a', 1, 'b']).filter((item) => typeof item === 'string');
   * console.log(await words.map((word) => word.toUpperCase()).toArray()); // → [ 'A', 'B' ]
   * ```
   */
  filter<S extends T>(
    fn: (item: T, context: StageContext) => item is S,
    options?: StageOptions<T>,
  ): Pipeline<S>;
  /**
   * Keeps the items for which `fn` returns, or resolves with, a truthy value.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const even = pipeline([1, 2, 3, 4]).filter(async (n) => n % 2 === 0);
   * console.log(await even.toArray()); // → [ 2, 4 ]
   * ```
   */
  filter(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Pipeline<T>;
  /**
   * Replaces each item with all the items of the iterable, sync or async, that `fn` returns.
   *
   * The stage reads the iterable one item at a time, and the reading counts as part of the call for
   * `concurrency`, `key` and `onError`. An ordered stage reads one item ahead in each iterable. If you give a
   * `window`, it reads ahead until it holds that many items.
   *
   * If `fn` returns a generator:
   *
   * - `timeout` and `attemptTimeout` count the time in which the generator runs, and not the time in which it
   *   waits at a `yield`.
   * - `retry` tries again only if the generator fails before its first item.
   * - The generator holds its `perKey` permit until it ends. If a later stage needs the same limiter, the two
   *   stages can deadlock.
   * - Under `perKey`, an earlier item may be waiting for a permit that this generator holds. The stage then
   *   reads the generator on, even beyond `window`, so that the permit is released.
   *
   * Timeouts do not cover the reading of any other iterable, such as the {@link lines} of a response's body.
   * To cover it, `yield*` the iterable from a generator. If a timeout or `retryOnResult` discards an
   * iterable, the stage closes it.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const words = pipeline(['to be', 'or not']).flatMap((line) => line.split(' '));
   * console.log(await words.toArray()); // → [ 'to', 'be', 'or', 'not' ]
   * ```
   */
  flatMap<R>(fn: StageFunction<T, Source<R>>, options?: StageOptions<T>): Pipeline<R>;
  /**
   * Calls `fn` for each item, waits for it, and then passes the item on unchanged.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const logged = pipeline(['a']).tap((item) => console.log('saw', item));
   * console.log(await logged.toArray());
   * // → saw a
   * // → [ 'a' ]
   * ```
   */
  tap<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<T>;
  /**
   * Maps each item as `map` does, and lets `fn` give the stage more inputs by calling `add`.
   *
   * Use it for work that finds more work, such as a crawl. Results leave as they finish, and the stage ends
   * when no inputs are left. Nothing limits the number of additions, and the stage does not remove
   * duplicates. Additions that wait for their `key` do not count towards `window`, so they do not hold up
   * other keys.
   *
   * Only the additions of a successful attempt count. So if you keep a set of items already seen, update it
   * after the last step that can fail. For {@link track}, an input is finished only when everything that was
   * added because of it is finished too.
   *
   * @throws `TypeError` if `options.ordered` is `true`.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const countdown = pipeline([3]).expand((n, { add }) => {
   *   if (n > 1) add(n - 1);
   *   return n;
   * });
   * console.log(await countdown.toArray()); // → [ 3, 2, 1 ]
   * ```
   */
  expand<R>(
    fn: (item: T, context: ExpandContext<T>) => R | PromiseLike<R>,
    options?: StageOptions<T, R>,
  ): Pipeline<Awaited<R>>;
  /**
   * Holds up to `size` items, so that the earlier stages can run ahead of the later ones.
   *
   * A pipeline reads its source only when the first stage has room. Put `buffer` first to read ahead, such as
   * to fetch the next page of results while the current page is being processed.
   *
   * @throws `RangeError` if `size` is less than 1.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * async function* pages() {
   *   yield* ['page 1', 'page 2'];
   * }
   * console.log(await pipeline(pages()).buffer(10).toArray()); // → [ 'page 1', 'page 2' ]
   * ```
   */
  buffer(size: number, options?: NameOptions): Pipeline<T>;
  /**
   * Passes on the first `count` items, and then stops the earlier stages and closes the source.
   *
   * `take` asks for exactly `count` items, but an earlier stage may have worked ahead. The items that such a
   * stage still holds go to `onDrop`, as they do after a `break`.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * console.log(await pipeline([1, 2, 3, 4]).take(2).toArray()); // → [ 1, 2 ]
   * ```
   */
  take(count: number, options?: NameOptions): Pipeline<T>;
  /**
   * Leaves out the first `count` items.
   *
   * {@link track} reports these items as `done`, like items that were filtered out.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * console.log(await pipeline(['header', 'a', 'b']).skip(1).toArray()); // → [ 'a', 'b' ]
   * ```
   */
  skip(count: number, options?: NameOptions): Pipeline<T>;
  /**
   * Passes the items through an async generator, for a stage that keeps state from one item to the next.
   *
   * If the source fails, its error is thrown in the generator's loop over `items`. The generator may catch
   * that error, and it is not reported anywhere else. If the run stops early, the abort's reason is thrown
   * there in the same way. An error that the generator throws fails the run after the items that it has
   * already yielded.
   *
   * @throws `TypeError` if the source comes from {@link track}, since the stage cannot tell which input led
   * to which output.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const totals = pipeline([1, 2, 3]).through(async function* (numbers) {
   *   let total = 0;
   *   for await (const n of numbers) yield (total += n);
   * });
   * console.log(await totals.toArray()); // → [ 1, 3, 6 ]
   * ```
   */
  through<R>(
    fn: (items: AsyncIterable<T>, context: TaskContext) => AsyncIterable<R>,
    options?: NameOptions,
  ): Pipeline<R>;
  /**
   * Groups items into arrays.
   *
   * A batch is passed on when it is full, when `maxWait` has passed, or when the input ends. A batch is never
   * empty.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * console.log(await pipeline([1, 2, 3]).batch({ size: 2 }).toArray()); // → [ [ 1, 2 ], [ 3 ] ]
   * ```
   */
  batch(options: BatchOptions<T>): Pipeline<T[]>;

  /**
   * Runs the pipeline, and calls `fn` for each item.
   *
   * Calls start in the order of the items. There are no results to order, so `ordered` has no effect.
   *
   * Cancel safety: if the run stops early, the promise rejects once the running calls have returned.
   * {@link Pipeline} describes what happens to the items.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * await pipeline(['a', 'b']).forEach((item, { index }) => console.log(index, item));
   * // → 0 a
   * // → 1 b
   * ```
   */
  forEach<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Promise<void>;
  /**
   * Runs the pipeline, and combines its items into one value. `fn` is called for one item at a time.
   *
   * Cancel safety: if the run stops early, the promise rejects once the running calls have returned, and the
   * value so far is discarded.
   *
   * @throws `TypeError`, as a rejection, if `initial` is left out.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * console.log(await pipeline([1, 2, 3]).reduce((sum, n) => sum + n, 0)); // → 6
   * ```
   */
  reduce<A>(
    fn: (accumulator: A, item: T, context: StageContext) => A | PromiseLike<A>,
    initial: A,
  ): Promise<A>;
  /**
   * Runs the pipeline, and writes its items to a channel, a web `WritableStream` or a Node `Writable`.
   *
   * The pipeline waits whenever the target is full. When the run is over, `into` closes the target, with the
   * run's error if there is one. It leaves the target open if you pass `{ close: false }`, or if the target
   * is `process.stdout` or `process.stderr`.
   *
   * If the target fails or closes first, as a response does when its client disconnects, the run fails at
   * once. An item that the target refuses goes to `onDrop`.
   *
   * To reply on the socket that is also the run's source, create the socket with `allowHalfOpen: true`. See
   * {@link Source} for when that socket is closed.
   *
   * Cancel safety: if the run stops early, a pending send to a channel is withdrawn, and its item goes to
   * `onDrop`. A write to a stream cannot be withdrawn, so that item may or may not be written.
   *
   * @example
   * ```ts
   * import { Channel, pipeline } from 'millrace';
   *
   * const results = new Channel<number>({ capacity: 8 });
   * await pipeline([1, 2]).into(results);
   * for await (const n of results) console.log(n);
   * // → 1
   * // → 2
   * ```
   */
  into(target: Sender<T> | WebWritable<T> | NodeWritable, options?: IntoOptions): Promise<void>;
  /**
   * Runs the pipeline, and sends each item to the branch that `pick` names.
   *
   * `pick` returns one name, an array of names, or `undefined` to leave the item out. The promise resolves
   * with the result of each branch, by name. All the branches are part of one run: a failure in one branch
   * stops them all, a slow branch slows the source, and `stats()` lists the stages of every branch.
   *
   * If a branch stops early, by `take` or `break`, the other branches go on. Later items for the stopped
   * branch go to `onDrop`, and {@link track} reports them as `unfinished`.
   *
   * Cancel safety: if the run stops early, every branch stops, and the promise rejects once their functions
   * have returned.
   *
   * @throws `RangeError`, as a rejection, if `pick` returns a string that names no branch.
   * @throws `TypeError`, as a rejection, if a branch attaches no end.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const result = await pipeline([1, 20, 3]).route((n) => (n < 10 ? 'small' : 'large'), {
   *   small: (numbers) => numbers.toArray(),
   *   large: (numbers) => numbers.toArray(),
   * });
   * console.log(result); // → { small: [ 1, 3 ], large: [ 20 ] }
   * ```
   */
  route<B extends Branches<T>>(
    pick: (item: T) => keyof B | readonly (keyof B)[] | undefined,
    branches: B,
    options?: NameOptions,
  ): Promise<BranchResults<B>>;
  /**
   * Runs the pipeline, and resolves with an array of all its items.
   *
   * Cancel safety: if the run stops early, the promise rejects once the running calls have returned. The
   * items already collected are discarded and do not go to `onDrop`, and {@link track} reports them as
   * `done`. So use `forEach` to save items that you acknowledge.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * console.log(await pipeline(new Set(['a', 'b'])).toArray()); // → [ 'a', 'b' ]
   * ```
   */
  toArray(): Promise<T[]>;
  /**
   * Runs the pipeline in a `for await` loop. The run starts when the loop asks for its first item.
   *
   * Cancel safety: leaving the loop stops the run, as {@link Pipeline} describes. Calling the iterator's
   * `return()` does the same, even while a `next()` is pending.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * for await (const n of pipeline([1, 2, 3]).map((n) => n * 10)) {
   *   console.log(n); // → 10
   *   break;
   * }
   * ```
   */
  [Symbol.asyncIterator](): AsyncIterableIterator<T>;

  /**
   * Returns a snapshot of the statistics of the latest run.
   *
   * All the chains that were built from one call of {@link pipeline} share their statistics, so you can ask
   * any of them, during the run or after it. Before the first run, every count and time is zero.
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const numbers = pipeline([1, 2, 3]).filter((n) => n > 1, { name: 'large' });
   * await numbers.toArray();
   * const stage = numbers.stats().stages.find(({ name }) => name === 'large');
   * console.log(stage?.received, stage?.emitted); // → 3 2
   * ```
   */
  stats(): PipelineStats;
}
