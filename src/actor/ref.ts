import { wrongType } from '../core/arguments.js';
import { COMPLETION } from '../core/crash.js';
import { extend } from '../core/extend.js';
import { checkWaitOptions, type WaitOptions } from '../core/options.js';
import type { Crash, Shutdown, StopOptions } from '../core/shutdown.js';
import type { Stopping } from './cycles.js';
import type { ActorStats } from './options.js';
import { getterError, type MemberKind, type MethodCall } from './target.js';

/** The language calls these by itself, to await, print or serialise an object, so a ref cannot pass them on. */
type Unexposed = 'then' | 'toJSON' | 'constructor' | 'toString' | 'toLocaleString' | 'valueOf';
const UNEXPOSED = new Set(['then', 'toJSON', ...Object.getOwnPropertyNames(Object.prototype)]);

type Exposed<T, K extends keyof T> = K extends Unexposed | symbol
  ? never
  : T[K] extends (...args: never[]) => unknown
    ? K
    : never;

/** The methods of `T`, each giving a promise of its result. */
export type Asks<T> = {
  readonly [K in keyof T as Exposed<T, K>]: T[K] extends (...args: infer A) => infer R
    ? (...args: A) => Promise<Awaited<R>>
    : never;
};

/** The methods of `T`, each resolving once the mailbox has the call. */
export type Tells<T> = {
  readonly [K in keyof T as Exposed<T, K>]: T[K] extends (...args: infer A) => unknown
    ? (...args: A) => Promise<void>
    : never;
};

/** The name of one of the methods that a ref to `T` has. It is any string while `T` is still being inferred. */
export type MethodName<T> = object extends T ? string : keyof Asks<T> & string;

declare const TARGET: unique symbol;

/**
 * The methods of `T`, each taking the same arguments and giving a promise. Calls run one at a time, in call order.
 * A generic method loses its type parameters, and an overloaded one keeps only its last signature.
 * Disposing it drains the actor. For everything else, see `controlOf`.
 */
export type ActorRef<T> = Asks<T> & AsyncDisposable & { readonly [TARGET]?: T };

/** What can be done to an actor besides calling it. */
export interface ActorControl<T> {
  /**
   * A ref to the same actor whose calls take these options. `controlOf` of that ref gives a `tell` that does too.
   *
   * Cancel safety: the caller is rejected at once. A queued call never runs. A running one keeps its turn.
   */
  with(options: WaitOptions): ActorRef<T>;
  /** The methods as `tell`s: each resolves once the mailbox has the call, and a failure goes to `onError`. */
  readonly tell: Tells<T>;
  /** As `ActiveObject.stop`. It then disposes the target, and rejects if that throws. */
  stop(options?: StopOptions): Promise<void>;
  /** A snapshot of the mailbox and the blocked callers. */
  stats(): ActorStats;
  /** Settles once the actor has stopped. It rejects if the disposal threw, or if a supervisor gave up. */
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

/** Gives the controls of an actor. They are kept off the ref, so that they reserve no method name. */
export function controlOf<T>(ref: ActorRef<T>): ActorControl<T> {
  const inner = innerRef(ref);
  if (inner === undefined) throw wrongType('ref', 'a ref from actor, supervise or an ActorMap', ref);
  return inner.control();
}
