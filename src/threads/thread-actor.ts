import type * as Os from 'node:os';
import { type MethodOptions, readModes } from '../actor/methods.js';
import { readSettings } from '../actor/options.js';
import { type ActorRef, refTo } from '../actor/ref.js';
import { RestartPolicy, type SuperviseOptions } from '../actor/restarts.js';
import { checkFunction, checkNumber, checkPeriod, orDefault } from '../core/arguments.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { builtinModule, ifSupported } from '../core/platform/host-globals.js';
import { WorkerPool } from './caller/worker-pool.js';
import type { WorkerLike } from './caller/worker-handle.js';

const THREAD_ACTOR_OPTIONS =
  'startTimeout runTimeout maxRestarts within backoff restartOn onRestart capacity maxWaiting pause onError name concurrent';
const THREAD_POOL_OPTIONS =
  'threads startTimeout runTimeout maxRestarts within backoff restartOn onRestart capacity maxWaiting pause onError name concurrent';

/**
 * Options for {@link threadActor}.
 *
 * The death of a thread is always a crash. An error from a method, a timer task or a background task is a
 * crash only if `restartOn` returns true for it. Setting `restartOn` makes quick calls slower, because calls
 * are then sent to the thread one at a time.
 *
 * Every restart is reported to `onRestart`. Without that option, a crash that no caller receives goes to
 * `onError`. With neither option, only `stats().restarts` shows that it happened.
 *
 * `concurrent` is supported, but `stepwise` is not, because a generator cannot be sent between threads.
 *
 * A `pause` does not hold the timers inside the thread. A few calls that were already sent to the thread may
 * still start before `pause()` resolves.
 */
export interface ThreadOptions<T = unknown> extends SuperviseOptions, Pick<MethodOptions<T>, 'concurrent'> {
  /**
   * How many milliseconds a new worker has to load and call {@link host}.
   *
   * The time that the factory takes is not counted, so do slow setup there. This limit uses real time even
   * under fake timers, as does the second that an aborted thread is given to end. A call's `timeout` and the
   * `backoff` follow the fake clock. With `node:test`, import millrace before you enable mock timers.
   *
   * @defaultValue 10000
   */
  startTimeout?: number | undefined;
  /**
   * The time limit for each call, in milliseconds, counted from when its method starts in the thread.
   *
   * When the limit passes, the call rejects with a {@link TimeoutError} and its `context.call.signal` aborts. For a
   * `tell`, the error goes to `onError`. If the method has still not returned after another second of real time,
   * the thread is terminated and replaced, which counts as a crash.
   *
   * The limit does not apply to the object's timers or to its calls on `context.self`. Setting it makes quick calls
   * slower, because the thread then reports the start of each call.
   *
   * @defaultValue No limit.
   */
  runTimeout?: number | undefined;
}

/**
 * Options for {@link threadPool}.
 *
 * `maxRestarts` is counted for each thread separately. When any thread exceeds it, the whole pool stops.
 */
export interface ThreadPoolOptions<T = unknown> extends ThreadOptions<T> {
  /**
   * The number of threads, which must be an integer of at least 1.
   *
   * @defaultValue The number of CPU cores.
   */
  threads?: number | undefined;
}

function start<T>(
  spawn: () => WorkerLike,
  options: ThreadOptions<T> | undefined,
  kind: string,
  threads: number,
): ActorRef<T> {
  checkFunction('spawn', spawn);
  const settings = readSettings(options, kind);
  if ((options as MethodOptions<T> | undefined)?.stepwise !== undefined) {
    throw new TypeError(`stepwise is not an option of a ${kind}, since a generator cannot leave its thread`);
  }
  const threadSettings = {
    spawn,
    label: settings.label,
    modes: readModes(options),
    startTimeout: checkPeriod('startTimeout', orDefault(options?.startTimeout, 10_000)),
    runTimeout: checkPeriod('runTimeout', orDefault(options?.runTimeout, Infinity)),
    hasOtherThreads: threads > 1,
    hasRestartOn: options?.restartOn !== undefined,
  };
  return refTo(
    new WorkerPool(
      settings,
      threadSettings,
      Array.from({ length: threads }, () => new RestartPolicy(options)),
    ),
  );
}

/**
 * Creates an actor whose object lives on a worker thread, so that its methods do not block the event loop.
 *
 * The worker's file must call {@link host}. Calls run one at a time, in order. A thread that has no calls
 * does not keep the process alive, even if its object has timers. A call on `context.self` counts as a call.
 *
 * Cancel safety: an abort or timeout, set with {@link ActorControl.with}, rejects the caller at once. A call
 * that has not started never runs. If the method has started, its `context.call.signal` aborts, which the
 * method can notice only after an `await`. The method occupies the thread and keeps the process alive until
 * it returns, unless {@link ThreadOptions.runTimeout} ends the thread.
 *
 * **What is copied**
 *
 * - Arguments and results are copied as by `structuredClone`, unless you use {@link transfer}. A class
 *   instance arrives as a plain object and a `Buffer` as a `Uint8Array`, although the ref's types do not show
 *   that.
 * - An argument is copied when its call is sent to the thread, which may be long after you made the call. Do
 *   not change the argument until the call has settled, and never change it after a `tell`. A result is
 *   copied when the method returns.
 * - A value that cannot be cloned fails only its own call, with a `DataCloneError`. Pass plain data: a getter
 *   may be read more than once, and a `Proxy`, such as Vue's `reactive`, usually cannot be sent.
 * - An error keeps its name, message, stack, `code`, `cause` and other cloneable fields. `instanceof` works
 *   for JavaScript's error classes and for millrace's. An error of your own class arrives as the nearest
 *   of those classes that it extends.
 * - Signals, generators and `AsyncLocalStorage` stores do not reach the thread.
 *
 * **Crashes**
 *
 * - If the thread exits, throws outside a call or exceeds its `resourceLimits`, it is replaced. Its running
 *   calls reject with the code `ERR_THREAD_DIED` and are never repeated. The other calls go to the new
 *   thread.
 * - A call with a large argument also rejects with that code if two threads die before they can start it, since
 *   the argument is the likely cause.
 * - The thread is also replaced if the factory throws, or if an actor that the object owns gives up.
 * - If the first worker cannot load, or does not call `host` within `startTimeout`, the actor stops
 *   permanently. Waiting calls reject with the code `ERR_THREAD_START`. Later calls reject with a
 *   {@link StoppedError} that has that error as its `cause`.
 *
 * **Stopping**
 *
 * - `stop()` lets the calls finish, disposes the object and ends the thread. A worker that is still loading,
 *   and has no calls waiting for it, never builds its object.
 * - After an abort or a crash, the thread has one second to end by itself. It is then terminated, even in an
 *   endless loop. `stop` still resolves, although the object's disposal may not have finished.
 * - No runtime can terminate a thread inside a native call, such as `pbkdf2Sync`. Such a thread ends when that
 *   call returns. Until then it is not replaced, and `stop` waits for it.
 *
 * **Browsers**
 *
 * A page that is not cross-origin isolated has no shared memory, so a call cannot be taken back once it has
 * been sent to a thread. Such a call may run even after it is cancelled, a pause waits for it, and it fails
 * if the thread dies.
 *
 * @typeParam T - The type of the object that the worker passes to `host`.
 * @param spawn - Returns a new worker each time. It is called at the start and after each crash.
 * @param options - The actor's options, including its restart limits.
 * @returns A ref that has the object's methods. Pass it to {@link controlOf} for timeouts, `tell` and `stop`.
 * @throws `TypeError` or `RangeError` if `spawn` is not a function or an option is invalid.
 *
 * @example
 * ```ts
 * import { isMainThread, Worker } from 'node:worker_threads';
 * import { host, threadActor } from 'millrace/threads';
 *
 * class Counter {
 *   #count = 0;
 *   increment() {
 *     return ++this.#count;
 *   }
 *   exit() {
 *     process.exit(1); // In a worker, this ends only the thread.
 *   }
 * }
 *
 * if (isMainThread) {
 *   await using counter = threadActor<Counter>(() => new Worker(new URL(import.meta.url)));
 *   console.log(await counter.increment(), await counter.increment()); // → 1 2
 *
 *   await counter.exit().catch((error) => console.log(error.code)); // → ERR_THREAD_DIED
 *   console.log(await counter.increment()); // → 1
 * } else {
 *   host(() => new Counter());
 * }
 * ```
 */
export function threadActor<T extends object>(
  spawn: () => WorkerLike,
  options?: ThreadOptions<T>,
): ActorRef<T> {
  warnOfMistakes('threadActor', options, THREAD_ACTOR_OPTIONS);
  return start(spawn, options, 'thread actor', 1);
}

function cores(): number {
  const { navigator } = globalThis as { navigator?: { hardwareConcurrency?: number } };
  const os = builtinModule<typeof Os>('node:os');
  return ifSupported(() => os?.availableParallelism()) ?? navigator?.hardwareConcurrency ?? 2;
}

/**
 * Creates a pool of worker threads, each with its own object, behind a single ref.
 *
 * Each call goes to the least busy thread. Calls start in roughly the order in which they were made, and no
 * object sees them all, so do not keep state that later calls depend on. A call that is waiting behind slow
 * work on one thread can be moved to another.
 *
 * Quick calls are sent to a thread in batches, so keep hundreds in flight to get the best throughput. Calls
 * that have been sent count as running, and take no room in the mailbox. On a web page that is not
 * cross-origin isolated, a pool sends each thread one call at a time.
 *
 * Copying, crashes and stopping work as described for {@link threadActor}.
 *
 * Cancel safety: the same as for `threadActor`. The caller is rejected at once, but a method that has started
 * occupies its thread until it returns, or until {@link ThreadOptions.runTimeout} ends the thread.
 *
 * @typeParam T - The type of the object that each worker passes to {@link host}.
 * @param spawn - Returns a new worker each time. It is called for each thread, and again after each crash.
 * @param options - The number of threads, along with the options of `threadActor`.
 * @returns A ref that has the object's methods. Pass it to {@link controlOf} for timeouts, `tell` and `stop`.
 * @throws `TypeError` or `RangeError` if `spawn` is not a function or an option is invalid.
 *
 * @example
 * ```ts
 * import { isMainThread, Worker } from 'node:worker_threads';
 * import { host, threadPool } from 'millrace/threads';
 *
 * class Maths {
 *   fibonacci(n: number): number {
 *     return n < 2 ? n : this.fibonacci(n - 1) + this.fibonacci(n - 2);
 *   }
 * }
 *
 * if (isMainThread) {
 *   await using maths = threadPool<Maths>(() => new Worker(new URL(import.meta.url)), { threads: 2 });
 *   console.log(await Promise.all([maths.fibonacci(20), maths.fibonacci(25)])); // → [ 6765, 75025 ]
 * } else {
 *   host(() => new Maths());
 * }
 * ```
 */
export function threadPool<T extends object>(
  spawn: () => WorkerLike,
  options?: ThreadPoolOptions<T>,
): ActorRef<T> {
  warnOfMistakes('threadPool', options, THREAD_POOL_OPTIONS);
  const threads = checkNumber(
    'threads',
    options?.threads === undefined ? cores() : options.threads,
    'an integer of at least 1',
    (count) => Number.isInteger(count) && count >= 1,
  );
  return start(spawn, options, 'thread pool', threads);
}
