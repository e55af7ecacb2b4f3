// A ref is a proxy that turns each call of a method into a message for an `Endpoint`.
import { wrongType } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import { extend } from '../core/extend.js';
import { WATCH_INSTANCES } from '../core/instances.js';
import { checkRunOptions, type RunOptions } from '../core/options.js';
import { COMPLETION, KEY_STOPPED } from '../core/run/child-watch.js';
import type { Crash, StopOptions } from '../core/run/shutdown.js';
import type { Endpoint, TreeNode } from './endpoint.js';
import type { CallKind } from './envelope.js';
import type { ActorStats } from './options.js';
import { getterError, isLifecycleHook, type MethodCall } from './target.js';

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
 * - A ref whose object is built later seems to have every method. So that it can be a NestJS provider, a call
 *   of a lifecycle hook such as `onModuleInit` does nothing if the object lacks it or the actor is stopping.
 *
 * TypeScript cannot carry every signature over to a ref. A generic method's type parameters become their
 * constraints, and an overloaded method keeps only its last signature. Give the class a plain method for each
 * form that you need. In generic code, `ActorRef<T>` has no known methods until `T` is known.
 */
export type ActorRef<T> = Asks<T> & AsyncDisposable & { readonly [TARGET]?: T };

/** The controls of an actor, which {@link controlOf} returns. */
export interface ActorControl<T> {
  /**
   * Returns another ref to the same actor, whose calls all use the given signal and timeouts.
   *
   * Each timeout starts afresh for each call. `waitTimeout` limits the wait in the mailbox, `runTimeout` limits
   * the method's run, and `timeout` covers both. If the original ref also came from `with`, it passes on any
   * option that you leave out.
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
  with(options: RunOptions): ActorRef<T>;
  /**
   * The object's methods, in a form that waits only until the mailbox has accepted the call.
   *
   * The method's result is discarded. Its error goes to {@link ActorOptions.onError}, or becomes an unhandled
   * rejection when that option is not set. To limit the wait for room in a full mailbox, use
   * `controlOf(control.with({ timeout })).tell`.
   *
   * Cancel safety: if the promise rejects, the method never runs. Once the promise has resolved, the signal
   * and the timeouts have no further effect, so `runTimeout` does not apply to a `tell`.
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
   * abort waits for the running method to return. On a worker thread, it waits a second and then terminates the
   * thread, which takes effect once any native call, such as `pbkdf2Sync`, has returned.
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

type Method = (...args: unknown[]) => Promise<unknown>;

/** The key of a ref's state. The symbol is global, so that `controlOf` accepts a ref from another copy of millrace. */
const REF: unique symbol = Symbol.for('millrace.ref');
/** An object with this prototype inherits no names. Unlike one from `Object.create(null)`, V8 keeps it small. */
const EMPTY_PROTOTYPE = Object.create(null) as object;

/** The proxy's target. Its fields are private, so that printing a ref does not print the whole actor. */
class Ref {
  readonly #endpoint: Endpoint;
  readonly #options: RunOptions | undefined;
  readonly #kind: CallKind;
  /** A method has to be the same function each time that it is read, or `off` could not undo `on`. */
  #methods: Record<string, Method | undefined> | undefined;

  constructor(endpoint: Endpoint, options: RunOptions | undefined, kind: CallKind) {
    this.#endpoint = endpoint;
    this.#options = options;
    this.#kind = kind;
  }

  get isOnThisThread(): boolean {
    return this.#endpoint.current !== undefined;
  }

  member(key: string | symbol): unknown {
    return typeof key === 'string' ? (this.#methods?.[key] ?? this.#newMethod(key)) : this.#symbolMember(key);
  }

  has(key: string | symbol): boolean {
    if (this.member(key) === undefined) return false;
    return typeof key !== 'string' || this.#endpoint.kindOf?.(key) !== 'getter';
  }

  /** Makes a call for a `RefTarget`. If this ref came from `with`, its own signal is used in place of `signal`. */
  relay(call: MethodCall, signal: AbortSignal): Promise<unknown> {
    const options = this.#options?.signal === undefined ? extend(this.#options, { signal }) : this.#options;
    return this.#endpoint.send(this.#kind, call, options);
  }

  current(): TreeNode | undefined {
    return this.#endpoint.current?.();
  }

  /** The crash after which the actor gave up, if it has. */
  crash(): Crash | undefined {
    return this.#endpoint.shutdown.crash;
  }

  control<T>(): ActorControl<T> {
    const endpoint = this.#endpoint;
    const options = this.#options;
    return {
      with: (more) => refTo(endpoint, mergeOptions(options, more)),
      tell: new Proxy(new Ref(endpoint, options, 'tell'), TRAPS) as unknown as Tells<T>,
      stop: (stopOptions) => {
        warnOfMistakes('ActorControl.stop', stopOptions, 'mode gracePeriod');
        return endpoint.shutdown.stop(stopOptions);
      },
      stats: () => endpoint.stats(),
      get completion() {
        endpoint.shutdown.watch?.();
        return endpoint.shutdown.completion.promise;
      },
    };
  }

  #symbolMember(key: symbol): unknown {
    const endpoint = this.#endpoint;
    if (key === Symbol.asyncDispose) return () => endpoint.shutdown.stop(undefined);
    if (key === COMPLETION) return endpoint.shutdown.completion.promise;
    if (key === KEY_STOPPED) return endpoint.keyStopped?.();
    if (key === WATCH_INSTANCES) return endpoint.watchActors?.bind(endpoint);
    return key === REF ? this : undefined;
  }

  #newMethod(method: string): unknown {
    if (UNEXPOSED.has(method)) return Reflect.get(Object.prototype, method);
    // Vue reads flags with such names from every object. `__v_skip` tells it not to wrap the ref in a proxy of its own.
    if (method.startsWith('__v_')) return method === '__v_skip' || undefined;
    const memberKind = this.#endpoint.kindOf?.(method);
    if (memberKind === 'other') return undefined;
    if (memberKind === 'getter') return () => Promise.reject(getterError(method));
    this.#methods ??= Object.create(EMPTY_PROTOTYPE) as Record<string, Method>;
    this.#methods[method] =
      memberKind === undefined && isLifecycleHook(method)
        ? (...args) => this.#callHook({ method, args })
        : (...args) => this.#endpoint.send(this.#kind, { method, args }, this.#options);
    return this.#methods[method];
  }

  /**
   * A program may stop the actor in one of its NestJS lifecycle hooks. NestJS still calls the later hooks on the ref,
   * so those calls do nothing and do not reject.
   */
  #callHook(call: MethodCall): Promise<unknown> {
    const endpoint = this.#endpoint;
    if (endpoint.shutdown.phase !== 'running') return Promise.resolve();
    return endpoint.send(this.#kind, call, this.#options);
  }
}

/** The options are read by name and not spread, because the `signal` of an AbortController is not its own property. */
function mergeOptions(base: RunOptions | undefined, more: RunOptions | undefined): RunOptions {
  warnIfDiagnosing('ActorControl.with', more, 'waitTimeout runTimeout signal timeout');
  checkRunOptions(more);
  const read = <K extends keyof RunOptions>(key: K): RunOptions[K] =>
    (more && key in more ? more : base)?.[key];
  return {
    signal: read('signal'),
    timeout: read('timeout'),
    waitTimeout: read('waitTimeout'),
    runTimeout: read('runTimeout'),
  };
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

export function refTo<T>(endpoint: Endpoint, options?: RunOptions): ActorRef<T> {
  return new Proxy(new Ref(endpoint, options, 'ask'), TRAPS) as unknown as ActorRef<T>;
}

/** The state behind `value`, if `value` is a ref. It may come from another copy of millrace. */
export function refStateOf(
  value: unknown,
): Pick<Ref, 'relay' | 'control' | 'current' | 'crash' | 'isOnThisThread'> | undefined {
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
  const state = refStateOf(ref);
  if (state === undefined) throw wrongType('ref', 'a ref from actor, supervise or an ActorMap', ref);
  return state.control();
}
