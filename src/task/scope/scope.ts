import { checkFunction } from '../../core/arguments.js';
import { abortError } from '../../core/failure.js';
import { warnIfDiagnosing } from '../../core/mistakes.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../../core/options.js';
import type { Task, TaskContext } from '../../core/run/context.js';
import { rejected } from '../../core/schedule/time-slice.js';
import { ScopeState } from './scope-state.js';
import { withSignal } from './with-signal.js';

/** The argument that {@link Scope.start} passes to its task. */
export interface StartContext<T> extends TaskContext {
  /**
   * Reports that the task is ready. The call of `start` resolves with `value`, and the task keeps running.
   * Only the first call of `ready` counts.
   */
  readonly ready: (value: T) => void;
}

/**
 * The owner of a group of tasks and resources, which {@link scope} passes to its body.
 *
 * Its functions are bound, so you can destructure them.
 */
export interface Scope {
  /**
   * Aborts when the body or a task fails, when `cancel` is called, or when the `signal` or `timeout` given to
   * {@link scope} fires. Pass it to whatever the body itself waits for.
   */
  readonly signal: AbortSignal;
  /**
   * Starts a task that the scope will wait for, and returns a promise of its result.
   *
   * You do not have to await the promise. If the task fails, the scope fails, even if you catch the promise's
   * rejection. So catch an expected error inside the task.
   *
   * If the scope is already aborted, the task is never called and the promise rejects with the abort's
   * reason. So start the work inside the task: with `spawn(() => promise)`, nothing would handle a rejection
   * of `promise`.
   *
   * A task that awaits a `run` method, {@link withTimeout}, {@link waitUntil} or {@link outcome} can return
   * while the inner function is still running, because those calls give up at once on an abort. The scope
   * does not wait for that inner function.
   *
   * @throws A {@link StoppedError} if the scope has ended or is disposing its resources.
   *
   * @example
   * ```ts
   * import { scope, sleep } from 'millrace';
   *
   * try {
   *   await scope((s) => {
   *     void s.spawn(({ signal }) => sleep(60_000, { signal }).finally(() => console.log('aborted')));
   *     void s.spawn(() => Promise.reject(new Error('disk full')));
   *   });
   * } catch (error) {
   *   console.log((error as Error).message);
   * }
   * // → aborted
   * // → disk full
   * ```
   */
  readonly spawn: <T>(task: Task<T>) => Promise<T>;
  /**
   * Starts a long-running task, such as a server, and waits until the task calls `ready`.
   *
   * It resolves with the value given to `ready`. TypeScript cannot infer that value's type, so state it, as
   * in `start<number>(…)`. `options` apply only to the wait for `ready`. After that, the task is like one
   * started by {@link Scope.spawn}.
   *
   * Cancel safety: the call rejects at once, and the task's signal aborts. The scope still waits for the task
   * to return.
   *
   * @throws The task's own error, if it fails before it calls `ready`. That error also fails the scope.
   * @throws A {@link MillraceError} with the code `ERR_NEVER_READY` if the task returns without calling
   * `ready`.
   *
   * @example
   * ```ts
   * import { scope, sleep } from 'millrace';
   *
   * await scope(async (s) => {
   *   const port = await s.start<number>(async ({ signal, ready }) => {
   *     ready(8080);
   *     await sleep(Infinity, { signal }).finally(() => console.log('server closed'));
   *   });
   *   console.log(port); // → 8080
   *   s.cancel(); // → server closed
   * });
   * ```
   */
  readonly start: <T = void>(
    task: (context: StartContext<T>) => unknown,
    options?: WaitOptions,
  ) => Promise<T>;
  /**
   * Makes the scope responsible for disposing `resource`, and returns the resource.
   *
   * Resources are disposed in reverse order, after the body and all tasks have returned. If a disposal
   * throws, or an owned actor stops because it crashed, the scope fails.
   *
   * Disposing an actor or a queue drains it, even if the scope was aborted. To keep that drain short, pass
   * the scope's `signal` to each call that you make on it. Or own a disposable that calls
   * `stop({ gracePeriod })` instead.
   *
   * @throws A {@link StoppedError} if the scope has ended. The resource is not disposed in that case.
   * @throws A `TypeError` if the resource has neither `Symbol.dispose` nor `Symbol.asyncDispose`.
   *
   * @example
   * ```ts
   * import { scope } from 'millrace';
   *
   * const open = (name: string) => ({ [Symbol.dispose]: () => console.log(name, 'closed') });
   *
   * await scope((s) => {
   *   s.own(open('database'));
   *   s.own(open('cache'));
   * });
   * // → cache closed
   * // → database closed
   * ```
   */
  readonly own: <R extends Disposable | AsyncDisposable>(resource: R) => R;
  /**
   * Has the scope call `cleanup` at its end. Use it for something that is not disposable.
   *
   * The function takes its turn among the resources given to {@link Scope.own}, so whatever was added last is
   * cleaned up first. It may be async, and is awaited. If it throws, the scope fails.
   *
   * @throws A {@link StoppedError} if the scope has ended. The function is not called in that case.
   *
   * @example
   * ```ts
   * import { scope } from 'millrace';
   *
   * await scope((s) => {
   *   s.defer(() => console.log('database closed'));
   *   s.defer(async () => console.log('cache flushed'));
   * });
   * // → cache flushed
   * // → database closed
   * ```
   */
  readonly defer: (cleanup: () => unknown) => void;
  /**
   * Aborts the scope's signal and its running tasks, without making the scope fail.
   *
   * The scope resolves with the body's result. If the abort interrupts the body itself, the scope resolves
   * with `undefined`, whatever the body's return type says.
   *
   * The signal of a task that has already returned is not aborted, so the winner of a race can still read its
   * response. To stop such a response too, pass the scope's `signal` to `fetch`, or abort the `signal` that
   * you gave to {@link scope}.
   *
   * @example
   * ```ts
   * import { scope, sleep, type TaskContext } from 'millrace';
   *
   * const primary = ({ signal }: TaskContext) => sleep(60_000, { signal }).then(() => 'primary');
   * const mirror = async () => 'mirror';
   *
   * const winner = await scope(async (s) => {
   *   const first = await Promise.race([s.spawn(primary), s.spawn(mirror)]);
   *   s.cancel();
   *   return first;
   * });
   * console.log(winner); // → mirror
   * ```
   */
  readonly cancel: (reason?: unknown) => void;
}

/**
 * The options of {@link scope}.
 *
 * `signal` and `timeout` abort the tasks and make the scope reject. They do not interrupt the disposal of the
 * scope's resources. An abort that arrives during the disposal does not fail the scope, but it still stops
 * what the tasks left open, such as a response's body.
 */
export interface ScopeOptions extends WaitOptions, NameOptions {
  /**
   * Called with each failure after the first, since the scope can reject with only one error. A task that
   * just rethrows its abort does not count as a failure. Without this option, later failures are discarded.
   */
  onSuppressed?: ((error: unknown) => void) | undefined;
}

/**
 * Runs `body` with a {@link Scope}, and finishes only when every task started in that scope has finished.
 *
 * Once the body and the tasks have returned, the scope disposes the resources that it owns, and resolves with
 * the body's result. If the body or a task fails, the scope aborts the other tasks, waits for them, disposes
 * the resources, and rejects with that first error.
 *
 * Returning from the body does not abort the tasks. If a task would run for ever, call {@link Scope.cancel}
 * before you return.
 *
 * Cancel safety: an abort or a timeout aborts the tasks. The call rejects only after they have returned and
 * the resources have been disposed, so a task that ignores its signal delays the rejection.
 *
 * @example
 * ```ts
 * import { scope, sleep } from 'millrace';
 *
 * const saved: string[] = [];
 * await scope((s) => {
 *   for (const file of ['a.txt', 'b.txt']) {
 *     void s.spawn(async ({ signal }) => {
 *       await sleep(10, { signal });
 *       saved.push(file);
 *     });
 *   }
 * });
 * console.log(saved.length); // → 2
 * ```
 */
export function scope<T>(body: (scope: Scope) => T | PromiseLike<T>, options?: ScopeOptions): Promise<T> {
  warnIfDiagnosing('scope', options, 'onSuppressed signal timeout name');
  let state: ScopeState;
  try {
    checkFunction('body', body);
    state = new ScopeState(options);
    checkMayStart(options);
  } catch (error) {
    return rejected({ label: 'scope' }, '', error);
  }
  const handle = withSignal<Omit<Scope, 'signal'>>(state.context, {
    spawn: (task) => state.spawn(task),
    start: (task, startOptions) => state.start(task, startOptions),
    own: (resource) => state.own(resource),
    defer: (cleanup) => state.defer(cleanup),
    cancel: (reason) =>
      state.cancel(reason === undefined ? abortError(`${state.label} was cancelled`) : reason),
  });
  return state.run(() => body(handle));
}
