import { warnOfMistakes } from '../core/mistakes.js';
import type { StopOptions } from '../core/run/shutdown.js';
import { tag } from '../core/tag.js';
import type { ActorContext } from './context.js';
import type { KeyFactory } from './key-strategy.js';
import { MapState } from './map-state.js';
import type { MethodOptions } from './methods.js';
import type { ActorOptions, ActorStats } from './options.js';
import { type ActorRef, refTo } from './ref.js';
import { mapNodes } from './tree.js';

const ACTOR_MAP_OPTIONS = 'idleTimeout capacity maxWaiting pause onError name concurrent stepwise';

/**
 * Options for an {@link ActorMap}.
 *
 * `capacity` and `maxWaiting` apply to each key separately. `maxWaiting` never refuses the call that makes the
 * map build a key's object.
 *
 * `onError` serves all keys, and receives each error as it was thrown, without the key. To log the key, catch
 * the error where it is thrown, or have the factory return a {@link supervise} ref with its own `onError`.
 * The map's `onError` also receives the error if disposing an idle object fails.
 */
export interface ActorMapOptions extends ActorOptions {
  /**
   * How many milliseconds a key's actor may go without a call before it is stopped and its object is
   * disposed.
   *
   * The actor's timers and background tasks do not count as calls. A running `concurrent` call, an open
   * stream and {@link ActorContext.keepAlive} each prevent the stop.
   *
   * This timer does not keep the process alive. If the objects must be disposed, stop the map before you
   * exit.
   *
   * @defaultValue `Infinity`, which keeps every actor until the map stops.
   */
  idleTimeout?: number | undefined;
}

/** A snapshot of an {@link ActorMap}, with its counts summed over all keys. */
export interface ActorMapStats {
  /**
   * The map's state. It is `'draining'` or `'aborting'` from the call of `stop` until every actor has
   * stopped.
   */
  state: ActorStats['state'];
  /** The number of actors that exist, including those that are still stopping. */
  actors: number;
  /** The number of calls and timer tasks that are running. */
  running: number;
  /** The number of calls in the mailboxes. */
  queued: number;
  /** The number of callers that are waiting for a call that has not started. */
  waiting: number;
  /** The number of calls and timer tasks that have returned or thrown, including those of stopped actors. */
  handled: number;
  /** The number of calls, timer tasks and background tasks that threw, including those of stopped actors. */
  failed: number;
  /** The number of accepted `tell` calls that an abort discarded, including those of stopped actors. */
  dropped: number;
  /** The number of calls that `maxWaiting` refused, including those of stopped actors. */
  refused: number;
  /**
   * The number of restarts after a crash, including those of {@link supervise} refs that the factory
   * returned.
   */
  restarts: number;
}

/**
 * Keeps one actor for each key, building it on the key's first call.
 *
 * Calls for one key run one at a time, in order, while different keys run concurrently. Keys are compared as
 * in a `Map`. With {@link ActorMapOptions.idleTimeout}, an unused actor is stopped and its object is
 * disposed. The key's next call builds a new object, but only after that disposal has finished, so the new
 * object can load what the old one saved.
 *
 * The factory may be async. It sees the `AsyncLocalStorage` store of the call that triggered it. If it
 * throws, the calls that were waiting for it reject with that error, and the next call runs the factory
 * again.
 *
 * An error in a method fails only that call. To rebuild a key's object after such an error, have the factory
 * return a {@link supervise} ref. In that case:
 *
 * - Timeouts, aborts and `keepAlive` work as they do for a plain object.
 * - List `concurrent` and `stepwise` methods in the map's options. The supervisor's own lists apply only to
 *   calls that are made after the factory has returned.
 * - Errors from the object's timers and background tasks go to the supervisor's `onError`.
 * - If the supervisor gives up, the map's `onError` receives a {@link StoppedError} that names the key and
 *   has the last crash as its `cause`. Once the supervisor has stopped, the key's next call runs the factory
 *   again.
 *
 * @typeParam K - The type of a key.
 * @typeParam T - The type of the object that the factory builds.
 *
 * @example
 * ```ts
 * import { ActorMap } from 'millrace';
 *
 * function createCounter(page: string) {
 *   let visits = 0;
 *   return { visit: () => `${page}: ${++visits}` };
 * }
 *
 * await using counters = new ActorMap(createCounter, { idleTimeout: 60_000 });
 * console.log(await counters.get('home').visit()); // → home: 1
 * console.log(await counters.get('home').visit()); // → home: 2
 * console.log(await counters.get('about').visit()); // → about: 1
 * console.log(counters.keys()); // → [ 'home', 'about' ]
 * ```
 */
export class ActorMap<K, T extends object> implements AsyncDisposable {
  readonly #state: MapState<K>;

  // Giving `self` a type would make TypeScript fix `T` before it has seen the factory's result. So the last parameter
  // rules this overload out for as long as `T` is still being inferred.
  /**
   * Creates an empty map with explicit type arguments, as in `new ActorMap<string, Cart>(factory)`.
   *
   * In this form, the context's `self` is typed as a ref to `T`.
   *
   * @param factory - Builds the object for a key.
   * @param options - Options that apply to every key's actor.
   * @throws `TypeError` or `RangeError` if `factory` is not a function or an option is invalid.
   */
  constructor(
    factory: (key: K, context: ActorContext<T>) => T | PromiseLike<T>,
    options?: ActorMapOptions & MethodOptions<T>,
    ...none: object extends T ? [never] : []
  );
  /**
   * Creates an empty map whose types are inferred from the factory.
   *
   * To call methods on the context's `self`, annotate the factory's second parameter or give the type
   * arguments.
   *
   * @param factory - Builds the object for a key.
   * @param options - Options that apply to every key's actor.
   * @throws `TypeError` or `RangeError` if `factory` is not a function or an option is invalid.
   */
  constructor(
    factory: (key: K, context: ActorContext<never>) => T | PromiseLike<T>,
    options?: ActorMapOptions & MethodOptions<T>,
  );
  constructor(factory: KeyFactory<K>, options?: ActorMapOptions, ..._none: unknown[]) {
    warnOfMistakes('new ActorMap', options, ACTOR_MAP_OPTIONS);
    this.#state = new MapState(factory, options);
    mapNodes.set(this, this.#state);
  }

  static {
    tag(this, 'ActorMap');
  }

  /**
   * A promise that settles once the map has stopped and every object has been disposed.
   *
   * It rejects if disposing an object failed during the stop.
   */
  get completion(): Promise<void> {
    this.#state.shutdown.watch();
    return this.#state.shutdown.completion.promise;
  }

  /**
   * Returns a ref to a key's actor, without building the actor.
   *
   * The ref stays valid until the map stops, so you can keep it. If the key has no actor when you call a
   * method, the map builds one.
   *
   * Stopping or disposing the ref stops only the key's current actor, and a later call builds another. The
   * ref's `completion` is that of the whole map.
   *
   * @example
   * ```ts
   * import { ActorMap, controlOf } from 'millrace';
   *
   * let built = 0;
   * await using sessions = new ActorMap((user: string) => {
   *   const id = `${user}-${++built}`;
   *   return { id: () => id };
   * });
   *
   * const ann = sessions.get('ann');
   * console.log(sessions.has('ann')); // → false
   * console.log(await ann.id()); // → ann-1
   * await controlOf(ann).stop();
   * console.log(await ann.id()); // → ann-2
   * ```
   */
  get(key: K): ActorRef<T> {
    return refTo(this.#state.endpointOf(key));
  }

  /** Returns whether the key has an actor that is not stopping. It never builds an actor. */
  has(key: K): boolean {
    return this.#state.has(key);
  }

  /** Returns a new array of the keys for which {@link ActorMap.has} is true. */
  keys(): K[] {
    return [...this.#state.newest.keys()].filter((key) => this.has(key));
  }

  /**
   * Stops every key's actor, and resolves once all their objects have been disposed.
   *
   * Each actor stops as described for {@link ActorControl.stop}. Later calls reject with
   * {@link StoppedError}, whatever their key.
   *
   * Cancel safety: a stop cannot be cancelled. `gracePeriod` turns a slow drain into an abort, but even an
   * abort waits for the running methods to return.
   *
   * @throws The first error from disposing an object. Any further errors go to `onError`.
   */
  stop(options?: StopOptions): Promise<void> {
    warnOfMistakes('ActorMap.stop', options, 'mode gracePeriod');
    return this.#state.shutdown.stop(options);
  }

  /** Returns a snapshot of the map's state, with its counts summed over all keys. It visits every actor. */
  stats(): ActorMapStats {
    const { shutdown, size } = this.#state;
    return { state: shutdown.phase, actors: size, ...this.#state.counts() };
  }

  /** Drains and stops every actor, as `stop()` does. `await using` calls this method. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
