import { wrongType } from '../core/arguments.js';
import { COMPLETION } from '../core/run/child-watch.js';
import { extend } from '../core/extend.js';
import { checkWaitOptions, type WaitOptions } from '../core/options.js';
import type { Crash, Shutdown, StopOptions } from '../core/run/shutdown.js';
import type { Stopping } from './cycles.js';
import type { ActorStats } from './options.js';
import { getterError, type MemberKind, type MethodCall } from './target.js';

/**
 * The method names that a ref does not forward. JavaScript calls these itself to await, print or serialise an
 * object, so forwarding them would queue calls that nobody meant to make.
 */
type Unexposed = 'then' | 'toJSON' | 'constructor' | 'toString' | 'toLocaleString' | 'valueOf';
const UNEXPOSED = new Set(['then', 'toJSON', ...Object.getOwnPropertyNames(Object.prototype)]);

/** The key `K` if it names a method of `T` that a ref forwards, and otherwise `never`. */
type Exposed<T, K extends keyof T> = K extends Unexposed | symbol
  ? never
  : T[K] extends (...args: never[]) => unknown
    ? K
    : never;

/** The methods of `T`, each changed to return a promise of its result. See {@link ActorRef}. */
export type Asks<T> = {
  readonly [K in keyof T as Exposed<T, K>]: T[K] extends (...args: infer A) => infer R
    ? (...args: A) => Promise<Awaited<R>>
    : never;
};

/**
 * The methods of `T`, each changed to resolve once the mailbox has accepted the call.
 *
 * This is the type of {@link ActorControl.tell}.
 */
export type Tells<T> = {
  readonly [K in keyof T as Exposed<T, K>]: T[K] extends (...args: infer A) => unknown
    ? (...args: A) => Promise<void>
    : never;
};

/** The name of a method that a ref to `T` has. While TypeScript is still inferring `T`, it is any string. */
export type MethodName<T> = object extends T ? string : keyof Asks<T> & string;

/** Lets {@link controlOf} infer the object's type from a ref. This key does not exist at run time. */
declare const TARGET: unique symbol;

/**
 * A stand-in for an actor's object, which has the object's methods and queues each call in the mailbox.
 *
 * Each method takes the same arguments as the original and returns a promise of its result. After the actor
 * has been told to stop, calls reject with {@link StoppedError}. Disposing the ref, as `await using` does,
 * drains and stops the actor. For timeouts, `tell` and the other controls, see {@link controlOf}.
 *
 * A ref is read-only, and has only methods:
 *
 * - Fields and getters are not available, because reading them could overlap with a running call. Calling a
 *   getter through a ref rejects with a `TypeError`. Turn the getter into a method.
 * - `then`, `toJSON`, symbols and the names on `Object.prototype` are not forwarded, so you can safely await
 *   or print a ref.
 *
 * TypeScript cannot carry every signature over to a ref. A generic method's type parameters become their
 * constraints, and an overloaded method keeps only its last signature. Give the class a plain method for each
 * form that you need. In generic code, `ActorRef<T>` has no known methods until `T` is known.
 */
export type ActorRef<T> = Asks<T> & AsyncDisposable & { readonly [TARGET]?: T };

/** The controls of an actor, which {@link controlOf} returns. */
export interface ActorControl<T> {
  /**
   * Returns another ref to the same actor, whose calls all use the given `signal` and `timeout`.
   *
   * The timeout starts afresh for each call, and covers both the wait in the mailbox and the method's run. If
   * the original ref also came from `with`, it passes on any option that you leave out.
   *
   * Cancel safety: an abort or timeout rejects the caller at once. A call that has not started is removed and
   * never runs. If the method has started, `context.call.signal` aborts, but the method may still have an
   * effect, and the next call waits until it has returned.
   *
   * @example
   * ```ts
   * import { actor, controlOf, Deferred } from 'millrace';
   *
   * const finish = new Deferred();
   * await using door = actor({ hold: () => finish.promise, open: () => 'opened' });
   *
   * const holding = door.hold();
   * const impatient = controlOf(door).with({ timeout: 10 });
   * await impatient.open().catch((error) => console.log(error.name)); // → TimeoutError
   *
   * finish.resolve();
   * await holding;
   * ```
   */
  with(options: WaitOptions): ActorRef<T>;
  /**
   * The object's methods, in a form that waits only until the mailbox has accepted the call.
   *
   * The method's result is discarded. Its error goes to {@link ActorOptions.onError}, or becomes an unhandled
   * rejection when that option is not set. To limit the wait for room in a full mailbox, use
   * `controlOf(control.with({ timeout })).tell`.
   *
   * Cancel safety: if the promise rejects, the method never runs. Once the promise has resolved, `signal` and
   * `timeout` have no further effect.
   *
   * @example
   * ```ts
   * import { actor, controlOf } from 'millrace';
   *
   * await using list = actor(['a'], { onError: console.error });
   * await controlOf(list).tell.push('b');
   * console.log(await list.join()); // → a,b
   * ```
   */
  readonly tell: Tells<T>;
  /**
   * Stops the actor, and resolves once its methods have returned and its object has been disposed.
   *
   * Later calls reject with {@link StoppedError}. By default the actor drains: it first runs every call that
   * was made before the stop. A drain does not wait for timers or for open streams to be read. With
   * `mode: 'abort'`, the actor rejects the queued calls and aborts the running call's signal. The caller of
   * that running call gets whatever the method then returns or throws.
   *
   * A method that awaits its own actor's `stop` waits for ever.
   *
   * Cancel safety: a stop cannot be cancelled. `gracePeriod` turns a slow drain into an abort, but even an
   * abort waits for the running method to return, unless the method is on a worker thread.
   *
   * @throws The error from disposing the object, if that fails.
   */
  stop(options?: StopOptions): Promise<void>;
  /** Returns a snapshot of the actor's state and its counts of calls. */
  stats(): ActorStats;
  /**
   * A promise that settles once the actor has stopped.
   *
   * It rejects if disposing the object failed, or if the actor stopped because of a crash, as when a
   * supervisor gives up.
   */
  readonly completion: Promise<void>;
}

/** Where a ref's calls go. */
export interface Endpoint {
  ask(call: MethodCall, options: WaitOptions | undefined): Promise<unknown>;
  tell(call: MethodCall, options: WaitOptions | undefined): Promise<void>;
  stats(): ActorStats;
  readonly shutdown: Pick<Shutdown, 'stop' | 'completion'> & Partial<Pick<Shutdown, 'crash' | 'watch'>>;
  /** The actor of this thread that a call would go to now. */
  current?(): Stopping | undefined;
  /** Left out where the target is not known in advance. A wrong name then fails when it is called. */
  kindOf?(name: string): MemberKind;
}

type Method = (...args: unknown[]) => Promise<unknown>;

/** Registered, so that `controlOf` takes a ref from another copy of millrace. */
const REF: unique symbol = Symbol.for('millrace.ref');
/** Objects made from this inherit no names, and stay small, which `Object.create(null)` does not. */
const NOTHING = Object.create(null) as object;

/** A proxy's target, which is what `console.log` shows. */
class Ref {
  readonly #endpoint: Endpoint;
  readonly #options: WaitOptions | undefined;
  readonly #tells: boolean;
  /** Kept so that a method is the same function each time, as `off` needs after `on`. */
  #methods: Record<string, Method | undefined> | undefined;

  constructor(endpoint: Endpoint, options: WaitOptions | undefined, tells: boolean) {
    this.#endpoint = endpoint;
    this.#options = options;
    this.#tells = tells;
  }

  member(key: string | symbol): unknown {
    if (typeof key === 'string') return this.#methods?.[key] ?? this.#newMethod(key);
    const endpoint = this.#endpoint;
    if (key === Symbol.asyncDispose) return () => endpoint.shutdown.stop(undefined);
    if (key === COMPLETION) return endpoint.shutdown.completion.promise;
    return key === REF ? this : undefined;
  }

  has(key: string | symbol): boolean {
    return (
      this.member(key) !== undefined && (typeof key !== 'string' || this.#endpoint.kindOf?.(key) !== 'getter')
    );
  }

  /** Passes on the call of an actor whose target is this ref. */
  relay(call: MethodCall, signal: AbortSignal): Promise<unknown> {
    const options = this.#options?.signal === undefined ? extend(this.#options, { signal }) : this.#options;
    return this.#tells ? this.#endpoint.tell(call, options) : this.#endpoint.ask(call, options);
  }

  current(): Stopping | undefined {
    return this.#endpoint.current?.();
  }

  /** Set once the actor has given up. */
  crash(): Crash | undefined {
    return this.#endpoint.shutdown.crash;
  }

  control<T>(): ActorControl<T> {
    const endpoint = this.#endpoint;
    const options = this.#options;
    return {
      with(more) {
        checkWaitOptions(more);
        // Read by name, since the signal of an AbortController is no field of its own.
        const own = (key: keyof WaitOptions): WaitOptions | undefined =>
          more && key in more ? more : options;
        return refTo(endpoint, { signal: own('signal')?.signal, timeout: own('timeout')?.timeout });
      },
      tell: new Proxy(new Ref(endpoint, options, true), TRAPS) as unknown as Tells<T>,
      stop: (stopOptions) => endpoint.shutdown.stop(stopOptions),
      stats: () => endpoint.stats(),
      get completion() {
        endpoint.shutdown.watch?.();
        return endpoint.shutdown.completion.promise;
      },
    };
  }

  #newMethod(method: string): unknown {
    if (UNEXPOSED.has(method)) return Reflect.get(Object.prototype, method);
    // Vue asks every object for flags with such names. This one keeps a ref out of its proxies, as `tag` does a class.
    if (method.startsWith('__v_')) return method === '__v_skip' || undefined;
    const kind = this.#endpoint.kindOf?.(method) ?? 'method';
    if (kind === 'other') return undefined;
    if (kind === 'getter') return () => Promise.reject(getterError(method));
    this.#methods ??= Object.create(NOTHING) as Record<string, Method>;
    return (this.#methods[method] = (...args) =>
      this.#tells
        ? this.#endpoint.tell({ method, args }, this.#options)
        : this.#endpoint.ask({ method, args }, this.#options));
  }
}

const TRAPS: ProxyHandler<Ref> = {
  get: (ref, key) => ref.member(key),
  has: (ref, key) => ref.has(key),
  getPrototypeOf: () => Object.prototype,
  set(_, key) {
    throw new TypeError(
      `cannot set "${String(key)}" on an actor's ref, which is read-only: change or spy on the target`,
    );
  },
};

export function refTo<T>(endpoint: Endpoint, options?: WaitOptions): ActorRef<T> {
  return new Proxy(new Ref(endpoint, options, false), TRAPS) as unknown as ActorRef<T>;
}

/** What is behind `value`, if it is a ref. */
export function innerRef(value: unknown): Pick<Ref, 'relay' | 'control' | 'current' | 'crash'> | undefined {
  return (value as { [REF]?: Ref } | undefined)?.[REF];
}

/**
 * Returns the controls of an actor: `with`, `tell`, `stop`, `stats` and `completion`.
 *
 * The controls are kept off the ref so that your object is free to have methods with those names.
 *
 * @throws `TypeError` if `ref` is not an actor's ref.
 *
 * @example
 * ```ts
 * import { actor, controlOf } from 'millrace';
 *
 * const engine = actor({ stop: () => 'engine off' });
 * console.log(await engine.stop()); // → engine off
 *
 * const control = controlOf(engine);
 * await control.stop();
 * console.log(control.stats().state); // → stopped
 * ```
 */
export function controlOf<T>(ref: ActorRef<T>): ActorControl<T> {
  const inner = innerRef(ref);
  if (inner === undefined) throw wrongType('ref', 'a ref from actor, supervise or an ActorMap', ref);
  return inner.control();
}
