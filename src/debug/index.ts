/// <reference lib="esnext.disposable" preserve="true" />
import '../core/platform/dispose-symbols.js';
import { plural } from '../core/arguments.js';
import { hooks } from '../core/hooks.js';
import { DeadlockDetector } from './deadlock-detector.js';

let detector: DeadlockDetector | undefined;
/** The handles from `enableDiagnostics` that have not been disposed. */
const handles = new Set<Disposable>();

/**
 * Turns on deadlock detection, and starts recording the blocked calls that {@link dump} lists.
 *
 * Only work that starts after this call is seen. While diagnostics are on, a call that completes a cycle of
 * waits rejects with a {@link DeadlockError}, whose message shows where each call in the cycle was made.
 *
 * A function that millrace is running, such as an actor's method, counts as waiting while it has one of these
 * calls pending, even if it has not awaited the call, and even if the call has a timeout:
 *
 * - `ask`, or a method call on an actor's ref.
 * - `tell` or `enqueue`, while there is no room in the queue.
 * - `run`, `read`, `write` or `acquire` on a lock, a semaphore or a {@link Pool}, when the holders are
 *   functions that millrace is running. If there are several permits, a cycle is reported only when the stuck
 *   holders leave too few for the call.
 * - `KeyedLimiter.run`, `TaskQueue.run`, `Batcher.call`, `SingleFlight.run`, `Debouncer.run` or
 *   `AsyncLazy.get`.
 * - `stop`, `idle` or {@link scope}.
 *
 * These waits never count towards a cycle, so use `dump` or {@link explore} to investigate them:
 *
 * - A wait for a permit or a lease that its holder took with `acquire`.
 * - A wait on a channel, an event or `completion`.
 * - A wait for a rate, or for the end of a `pauseFor`.
 * - A call that is made, or is still pending, after the function has returned.
 *
 * An actor's timer or spawned task is separate from the call that started it. In a runtime without
 * `AsyncLocalStorage`, such as a browser, a cycle is seen only if each of its calls is made before the
 * calling function's first `await`.
 *
 * While diagnostics are on, calls such as `send`, `run` and `ask` also warn of an option that is plainly a
 * mistake, as constructors always do.
 *
 * Diagnostics capture a stack trace for every wait, and on Node 20 they slow down every promise in the
 * process. Use them in tests and while you investigate a fault.
 *
 * @returns A handle to dispose of when you are done. Diagnostics stay on until every handle is disposed.
 *
 * @example
 * ```ts
 * import { Mutex } from 'millrace';
 * import { enableDiagnostics } from 'millrace/debug';
 *
 * using diagnostics = enableDiagnostics();
 * const mutex = new Mutex();
 *
 * // The inner call waits for the lock that the outer call holds.
 * await mutex.run(() => mutex.run(() => {})).catch((error) => console.log(error.name)); // → DeadlockError
 * ```
 */
export function enableDiagnostics(): Disposable {
  detector ??= new DeadlockDetector();
  hooks.isDiagnosing = true;
  const handle: Disposable = {
    [Symbol.dispose]() {
      if (!handles.delete(handle) || handles.size > 0) return;
      detector?.close();
      detector = undefined;
      hooks.isDiagnosing = false;
    },
  };
  handles.add(handle);
  return handle;
}

/**
 * Returns a report of the millrace calls that are blocked, for a person to read.
 *
 * The calls are listed oldest first, each with the object that it waits on, how long it has waited, and where
 * it was made. After them come the holders of the locks and other resources that those calls need.
 *
 * Call {@link enableDiagnostics} before the waits begin. If diagnostics are off, the report says only that.
 *
 * @example
 * ```ts
 * import { Channel } from 'millrace';
 * import { dump, enableDiagnostics } from 'millrace/debug';
 *
 * using diagnostics = enableDiagnostics();
 * const jobs = new Channel<number>({ name: 'jobs' });
 * const sent = jobs.send(1);
 *
 * console.log(dump().includes('send on "jobs"')); // → true
 * await Promise.all([jobs.receive(), sent]);
 * ```
 */
export function dump(): string {
  if (detector === undefined) return 'Diagnostics are off. Call enableDiagnostics() before the waits begin.';
  const { log } = detector;
  const waits = [...log.waits.keys()].map((waiter) => log.describe(waiter));
  const title = `${plural(waits.length, 'blocked wait')}${waits.length > 0 ? ':' : '.'}`;
  return [title, ...waits, ...log.describeHolders()].join('\n');
}
