import type { Task, TaskContext } from '../core/run/context.js';
import type { ActorRef } from './ref.js';

/**
 * The timers, signals and other tools that an actor gives to the factory of its object.
 *
 * The factories of {@link actor}, {@link supervise} and {@link ActorMap} each receive a context, as does that
 * of a worker's `host`. You can destructure its functions, but read `call` afresh in each method.
 *
 * A context belongs to one object. The object ends when its actor stops, restarts or reaches an idle timeout,
 * and is cleaned up in this order:
 *
 * - Its timers are cancelled. A drain cancels them as soon as it begins.
 * - Its open streams are closed, and its running `concurrent` calls are awaited.
 * - Its background tasks are aborted and awaited.
 * - The object is disposed.
 * - The resources that it owns are disposed and its deferred functions are called, the newest first.
 *
 * @typeParam T - The type of the object, which gives `self` its methods.
 */
export interface ActorContext<T = unknown> extends TaskContext {
  /**
   * The actor's own ref, which lets a background task or a child actor call the object.
   *
   * **A method or timer task that awaits a call on `self` waits for ever**, because that call is queued
   * behind it. To queue more work from a method, use `controlOf(self).tell`. Awaiting that `tell` also
   * deadlocks if the mailbox is full.
   *
   * While the object is ending and waiting for its tasks or children, calls on `self` reject with
   * {@link StoppedError}. Otherwise they would wait for the next object, which cannot be built yet. Once the
   * object has ended, `self` reaches its replacement, if any. In an {@link ActorMap}, `self` is a ref to the
   * key.
   *
   * To give `self` its type, annotate the context as `ActorContext<Cart>`, or give type arguments, as in
   * `supervise<Cart>(factory)`. Only with type arguments does the compiler check a class's annotation against
   * the object that the factory builds.
   */
  readonly self: ActorRef<T>;
  /**
   * A signal that aborts when the actor is aborted, as by `stop({ mode: 'abort' })` or an expired grace
   * period.
   *
   * A drain, a restart and an idle timeout do not abort it. For work that should end whenever the object
   * does, use {@link ActorContext.spawn} and the signal that it gives to the task.
   */
  readonly signal: AbortSignal;
  /**
   * The context of the running call, whose signal aborts when the caller gives up or the actor is aborted.
   *
   * Pass `context.call.signal` to whatever the method awaits, so that a cancelled call ends promptly. A
   * `concurrent` method must read `call` before its first `await`. After that, `call` refers to whichever
   * queued call is running.
   *
   * @example
   * ```ts
   * import { actor, controlOf, sleep } from 'millrace';
   *
   * await using server = actor((context) => ({
   *   upload: () => sleep(60_000, { signal: context.call.signal }),
   *   ping: () => 'pong',
   * }));
   *
   * const impatient = controlOf(server).with({ timeout: 10 });
   * await impatient.upload().catch((error) => console.log(error.name)); // → TimeoutError
   * console.log(await server.ping()); // → pong
   * ```
   */
  readonly call: TaskContext;
  /**
   * Queues `task` in the mailbox after `ms` milliseconds, so that it runs between calls.
   *
   * Dispose the result to cancel the timer. The timer keeps the process alive, and its task does not start
   * during a pause. The task sees the `AsyncLocalStorage` store in which the actor was created. Once the
   * actor is stopping, `after` does nothing.
   *
   * If the task throws, the error goes to `onError`, or becomes an unhandled rejection when that option is
   * not set. Under {@link supervise} it is also a crash. A task that only rethrows the reason for its abort
   * has not failed.
   *
   * @example
   * ```ts
   * import { actor, Deferred } from 'millrace';
   *
   * const rang = new Deferred<string>();
   * await using alarm = actor(({ after }) => ({
   *   set: (label: string) => void after(10, () => rang.resolve(label)),
   * }));
   *
   * await alarm.set('tea');
   * console.log(await rang.promise); // → tea
   * ```
   */
  readonly after: (ms: number, task: Task<unknown>) => Disposable;
  /**
   * Queues `task` in the mailbox every `ms` milliseconds, until the result is disposed or the object ends.
   *
   * Ticks never pile up: any that fall due while the task is queued or running are skipped. A tick does not
   * count as a call for an {@link ActorMap}'s `idleTimeout`. In other respects, including errors, this timer
   * works like {@link ActorContext.after}.
   *
   * @example
   * ```ts
   * import { actor, Deferred } from 'millrace';
   *
   * const finished = new Deferred();
   * await using clock = actor(({ every }) => {
   *   let ticks = 0;
   *   const timer = every(5, () => {
   *     if (++ticks < 3) return;
   *     timer[Symbol.dispose]();
   *     finished.resolve();
   *   });
   *   return { ticks: () => ticks };
   * });
   *
   * await finished.promise;
   * console.log(await clock.ticks()); // → 3
   * ```
   */
  readonly every: (ms: number, task: Task<unknown>) => Disposable;
  /**
   * Runs `task` in the background while the actor goes on handling calls, and returns a promise of its
   * result.
   *
   * The task runs concurrently with the object's methods, so it should change the object's state only by
   * calling `self`. A method must not await a task that calls `self`: each would wait for the other, and
   * diagnostics cannot detect that deadlock.
   *
   * When the object ends, the task's signal aborts and the actor waits for the task to return. A pause does
   * not hold the task. A task that a method spawns sees that method's `AsyncLocalStorage` store.
   *
   * If the task throws, the error goes to `onError`, and under {@link supervise} it is a crash. Catching the
   * returned promise prevents neither, so catch expected errors inside the task. Without `onError`, the error
   * is an unhandled rejection unless you handle the returned promise. A task has not failed if it only
   * rethrows the reason for its abort, or a {@link StoppedError} that it received while the object was
   * ending.
   *
   * @example
   * ```ts
   * import { actor, type ActorContext, Deferred, sleep } from 'millrace';
   *
   * const refreshed = new Deferred();
   *
   * class Prices {
   *   #price = 10;
   *   constructor({ self, spawn }: ActorContext<Prices>) {
   *     spawn(async ({ signal }) => {
   *       await sleep(5, { signal }); // A slow request, which blocks no calls.
   *       await self.set(12);
   *       refreshed.resolve();
   *     });
   *   }
   *   set(price: number) {
   *     this.#price = price;
   *   }
   *   get() {
   *     return this.#price;
   *   }
   * }
   *
   * await using prices = actor<Prices>((context) => new Prices(context));
   * await refreshed.promise;
   * console.log(await prices.get()); // → 12
   * ```
   */
  readonly spawn: <R>(task: Task<R>) => Promise<R>;
  /**
   * Registers `resource` to be disposed after the object, and returns it.
   *
   * An owned actor is a child. If a child gives up after too many crashes, its owner crashes too:
   *
   * - An owner from {@link supervise} restarts, and its factory builds new children.
   * - An owner from {@link actor} stops, and its `completion` rejects with the error.
   * - An owner in an {@link ActorMap} is rebuilt, and the error goes to `onError`. If no call had started on
   *   the object, the calls that were waiting reject with the error.
   *
   * Stopping a child yourself is not a crash. If its disposal throws, the caller of `stop` gets that error. A
   * stopped child is forgotten, so an actor can own a child for each client without leaking. A ref to a key
   * of an {@link ActorMap} counts as stopped once you have stopped the key through that ref. Other resources
   * are kept until the object ends. A child with several owners stops when the first of them ends. Actors may
   * own each other in a cycle: the last one stops the first, but does not wait for it.
   *
   * When the owner drains or restarts, each child drains after the owner's object has been disposed. So:
   *
   * - A restart waits for that drain without a time limit. To set a limit, await
   *   `controlOf(child).stop({ gracePeriod })` in the owner's dispose method.
   * - A child should call its owner through `self`. A call on the owner's outer ref would wait for the
   *   restart, which is waiting for the child.
   * - A background task that awaits a child's `completion` must also obey its own signal, as in
   *   `abortable(completion, signal)`.
   *
   * Aborting the owner at once aborts every actor, {@link ActorMap}, {@link TaskQueue}, {@link Batcher},
   * {@link Debouncer} and {@link Pool} below it. Objects are still disposed owner first, with two exceptions. An object on a worker
   * thread is disposed at once. And if the owner's code keeps running after the abort, that code may be
   * awaiting a child's `completion`. So a child is disposed early if you have read its `completion` property.
   *
   * @throws `TypeError` if `resource` is not disposable.
   * @throws {@link StoppedError} if the object has already ended. The resource is then disposed at once.
   *
   * @example
   * ```ts
   * import { actor, controlOf } from 'millrace';
   *
   * const server = actor(({ own }) => {
   *   own({ [Symbol.dispose]: () => console.log('socket closed') });
   *   return { [Symbol.dispose]: () => console.log('server disposed') };
   * });
   *
   * await controlOf(server).stop();
   * // → server disposed
   * // → socket closed
   * ```
   */
  readonly own: <R extends Disposable | AsyncDisposable>(resource: R) => R;
  /**
   * Has the actor call `cleanup` after the object has been disposed. Use it for something that is not
   * disposable.
   *
   * The function takes its turn among the resources given to {@link ActorContext.own}, so whatever was added
   * last is cleaned up first. It may be async, and is awaited. If it throws, the error goes where that of the
   * object's disposal would, and the remaining cleanups still run.
   *
   * @throws `TypeError` if `cleanup` is not a function.
   * @throws {@link StoppedError} if the object has already ended. The function is then called at once.
   *
   * @example
   * ```ts
   * import { actor, controlOf } from 'millrace';
   *
   * const server = actor(({ defer }) => {
   *   defer(() => console.log('database closed'));
   *   defer(async () => console.log('cache flushed'));
   *   return {};
   * });
   *
   * await controlOf(server).stop();
   * // → cache flushed
   * // → database closed
   * ```
   */
  readonly defer: (cleanup: () => unknown) => void;
  /**
   * Prevents an {@link ActorMap}'s `idleTimeout` from stopping this actor, until the result is disposed.
   *
   * It cannot undo a stop that has begun. An idle stop can begin while a timer's task is running, so in such
   * a task, call `keepAlive` before the first `await`.
   *
   * @example
   * ```ts
   * import { type ActorContext, ActorMap, sleep } from 'millrace';
   *
   * function createRoom(_name: string, { keepAlive }: ActorContext) {
   *   let occupied: Disposable | undefined;
   *   return {
   *     enter: () => void (occupied ??= keepAlive()),
   *     leave() {
   *       occupied?.[Symbol.dispose]();
   *       occupied = undefined;
   *     },
   *   };
   * }
   *
   * await using rooms = new ActorMap(createRoom, { idleTimeout: 1 });
   * await rooms.get('lobby').enter();
   * await sleep(20);
   * console.log(rooms.has('lobby')); // → true
   * ```
   */
  readonly keepAlive: () => Disposable;
}

/**
 * The type of the {@link ActorContext} that is passed to a factory that builds a `T`.
 *
 * While TypeScript is still inferring `T` from the factory, this type is assignable to any `ActorContext`, so
 * you can pass the context to a constructor. To call methods on `self` in the factory itself, annotate the
 * factory's parameter or give `T` explicitly.
 */
export type FactoryContext<T> = ActorContext<object extends T ? never : T>;
