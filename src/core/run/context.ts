// The context of one call: the signal that the user's function gets, and the means for millrace to abort it.
//
// A context has two phases. While the call runs, the primitive that runs it aborts the context. Once the call has
// ended, only the parent does, which is usually the caller's signal. signal/link.ts explains that link.
//
// Invariants:
// - Creating a signal costs more than most calls do, so none is created until somebody asks for it.
// - A context is linked to its parent only if the user's function has read `signal`.
// - The first abort wins, and a signal that is created afterwards starts out aborted.
import type { Failure } from '../failure.js';
import { abortWith, newController } from '../signal/controller.js';
import { linkNatively, linkWeakly } from '../signal/link.js';
import { SignalHold } from '../signal/signal-hold.js';
import { isObject } from '../thenable.js';

/**
 * The argument that millrace passes to a function that it runs for you.
 *
 * @example
 * An abort reaches the function's signal even after the function has returned.
 * ```ts
 * import { retry } from 'millrace';
 *
 * const controller = new AbortController();
 * const given = await retry(({ signal }) => signal, { signal: controller.signal });
 * console.log(given.aborted); // → false
 * controller.abort();
 * console.log(given.aborted); // → true
 * ```
 */
export interface TaskContext {
  /**
   * Aborts when the function's result is no longer wanted. Pass it to everything that the function waits for.
   *
   * A function can leave something open when it returns, such as the body of a `fetch` response. So this
   * signal stays linked to the caller's `signal` after the call, and a later abort still stops the body. The
   * call's `timeout` ends with the call, and success does not abort the signal.
   *
   * - The link is made only if the function reads `signal`. While the link lasts, one listener stays on the
   *   caller's signal.
   * - The link lasts while something holds a reference to this signal, as `fetch` and Node's streams do.
   * - It also lasts while you hold the object that the function returned, if the signal has an abort listener or
   *   was passed to `AbortSignal.any`. That ends when the signal's last listener is removed. If the function
   *   returns no such object, store the signal on the object that it should stop.
   * - So if many calls return the same cached object, remove your listeners before you return. Otherwise that
   *   object keeps the signal of every call in memory.
   * - The function of a {@link Batcher}, a {@link SingleFlight} or a {@link Debouncer} serves several
   *   callers. Its signal aborts once all of their signals have aborted.
   * - The function of an {@link AsyncLazy}, the handler of a `tell`, and the function that creates a
   *   {@link Pool}'s resources are not linked to any caller's signal.
   */
  readonly signal: AbortSignal;
}

/**
 * A function that millrace runs for you. It receives a {@link TaskContext}, and may be synchronous or async.
 */
export type Task<T> = (context: TaskContext) => T | PromiseLike<T>;

/** What a context follows after its call: the caller's signal, another context, or a function that creates a signal. */
export type Parent = AbortSignal | Context | (() => AbortSignal) | undefined;

/**
 * Something that may abort or end a context, but does not keep track of the context until its signal is read. That saves
 * the bookkeeping for the many calls that never read their signal. Only a read of `signal` connects the two, so
 * `internalSignal` and `abortedWith` do not see an abort that the context has yet to catch up on.
 */
export interface LazyCanceller {
  /** The signal is about to be created. This must catch up on any `abort` or `endCall` that the context has missed. */
  connect(context: Context): void;
}

/** The fields that most calls never need. */
interface State {
  controller: AbortController | undefined;
  /** The signal that the user's function has read. With a native link, this is not the controller's own signal. */
  signal: AbortSignal | undefined;
  /** Lets the function's results keep `signal` alive. A signal with a native link has no need of it. */
  hold: SignalHold | undefined;
  isLinkedWeakly: boolean;
  /**
   * A batch learns its callers late, so its result can come while the context has no parent. That result is kept here,
   * and is attached if there is a parent when the call ends.
   */
  unattachedResult: object | undefined;
  abortedWith: Failure | undefined;
  /** The context of the current step of the call, such as an attempt of `retry`. */
  child: Context | undefined;
  /** Creates the reason for an abort that nobody has been able to observe yet. */
  lazyReason: (() => unknown) | undefined;
  onAbort: ((reason: unknown) => void) | undefined;
}

const INTERNAL_SIGNAL = Symbol('own signal');

/**
 * The methods that control a context are static, so that the user's function finds nothing on it but `signal`. Never
 * give that function a bare context: wrap it in the proxy at the end of this file.
 */
export class Context implements TaskContext {
  /** Created on demand, because most calls never look at their context. */
  #state: State | undefined;
  /** Cleared once the context has been linked to it. */
  #parent: Parent;
  #hasCallEnded = false;
  /** Cleared once it has been connected. */
  #lazyCanceller: LazyCanceller | undefined;

  constructor(parent?: Parent, lazyCanceller?: LazyCanceller) {
    this.#parent = parent;
    this.#lazyCanceller = lazyCanceller;
  }

  get signal(): AbortSignal {
    const state = Context.#stateOf(this);
    if (state.signal !== undefined) return state.signal;
    this.#lazyCanceller?.connect(this);
    this.#lazyCanceller = undefined;
    const controller = Context.#controllerOf(this);
    const parent = this.#parent;
    // If the parent is a function, nothing else holds the signal that it creates, and a native link would not either.
    const linked = typeof parent === 'object' ? linkNatively(controller, () => signalOf(parent)) : undefined;
    if (linked === undefined) state.hold = new SignalHold(controller.signal);
    else this.#parent = undefined;
    state.signal = linked ?? controller.signal;
    if (this.#hasCallEnded) Context.#linkToParent(this, state);
    return state.signal;
  }

  get [INTERNAL_SIGNAL](): AbortSignal {
    return Context.#controllerOf(this).signal;
  }

  static abort(context: Context, reason: unknown): void {
    const state = Context.#stateOf(context);
    if (state.abortedWith !== undefined) return;
    state.abortedWith = { error: reason };
    state.onAbort?.(reason);
    if (state.controller !== undefined) abortWith(state.controller, reason);
    if (state.child !== undefined) Context.abort(state.child, reason);
  }

  /**
   * Records a value that the function has returned or yielded. For as long as the user holds that value, an abort of
   * the parent reaches the listeners of the function's signal. A `Job` does this for what its function returns.
   */
  static addResult(context: Context | undefined, result: unknown): void {
    if (context === undefined) return;
    const state = context.#state;
    if (state === undefined || state.abortedWith !== undefined || !isObject(result)) return;
    Context.addResult(state.child, result);
    if (state.hold === undefined) return;
    // Without a parent nothing can abort the signal later, so the result has no reason to keep it.
    if (context.#parent !== undefined || state.isLinkedWeakly) state.hold.attachTo(result);
    else if (!context.#hasCallEnded) state.unattachedResult = result;
  }

  /** The call is over, and the primitive that ran it will not abort it any more. From now on only the parent does. */
  static endCall(context: Context): void {
    context.#hasCallEnded = true;
    const state = context.#state;
    if (state === undefined) return;
    if (state.signal !== undefined) Context.#linkToParent(context, state);
    if (state.child !== undefined) Context.endCall(state.child);
  }

  /** Whether the user's function has read its signal. */
  static wasSignalRead(context: Context): boolean {
    return context.#state?.signal !== undefined;
  }

  /** Sets the parent of a call that learns its callers late, such as a batch. The call must not have ended yet. */
  static setParent(context: Context, parent: Parent): void {
    context.#parent = parent;
  }

  /**
   * Aborts a call that is over and whose outcome is not wanted. Creating an error costs more than most calls do, so
   * `reason` is called only if the context has a signal, or gets one later.
   */
  static abortLazily(context: Context, reason: () => unknown): void {
    if (context.#state?.controller !== undefined) Context.abort(context, reason());
    else Context.#stateOf(context).lazyReason = reason;
  }

  /**
   * Makes `child` the context of the current step of `outer`'s call, in place of any earlier child, and returns it.
   * When `outer` aborts or ends, so does `child`, without the cost of a signal between them.
   */
  static attachChild<C extends Context>(outer: Context, child: C): C {
    child.#parent = outer.#parent;
    Context.#stateOf(outer).child = child;
    return child;
  }

  /** Has `abort` call `listener`, which must not throw. This makes no signal. A context has room for one listener. */
  static onAbort(context: Context, listener: (reason: unknown) => void): void {
    Context.#stateOf(context).onAbort = listener;
  }

  static throwIfAborted(context: Context): void {
    const aborted = Context.abortedWith(context);
    if (aborted !== undefined) throw aborted.error;
  }

  /** The reason for which the context was aborted, if it was. Asking does not create a signal. */
  static abortedWith(context: Context): Failure | undefined {
    return context.#state?.abortedWith;
  }

  static #linkToParent(context: Context, state: State): void {
    const parent = context.#parent;
    const result = state.unattachedResult;
    context.#parent = undefined;
    state.unattachedResult = undefined;
    if (parent === undefined || state.abortedWith !== undefined) return;
    linkWeakly(state.controller as AbortController, signalOf(parent));
    state.isLinkedWeakly = true;
    if (result !== undefined) state.hold?.attachTo(result);
  }

  static #controllerOf(context: Context): AbortController {
    const state = Context.#stateOf(context);
    if (state.controller === undefined) {
      state.controller = newController();
      if (state.lazyReason !== undefined) state.abortedWith ??= { error: state.lazyReason() };
      if (state.abortedWith !== undefined) abortWith(state.controller, state.abortedWith.error);
    }
    return state.controller;
  }

  static #stateOf(context: Context): State {
    context.#state ??= {
      controller: undefined,
      signal: undefined,
      hold: undefined,
      isLinkedWeakly: false,
      unattachedResult: undefined,
      abortedWith: undefined,
      child: undefined,
      lazyReason: undefined,
      onAbort: undefined,
    };
    return context.#state;
  }
}

function signalOf(parent: NonNullable<Parent>): AbortSignal {
  if (typeof parent === 'function') return parent();
  return parent instanceof Context ? parent.signal : parent;
}

/**
 * The signal to use for millrace's own waits inside a call, such as the backoff of `retry`. Those waits end with the
 * call, so unlike `context.signal`, this does not cause a link to the parent. It also accepts a context's proxy.
 */
export function internalSignal(context: TaskContext): AbortSignal {
  return (context as Context)[INTERNAL_SIGNAL];
}

function withSignalProperty(context: Context): Context {
  if (Object.hasOwn(context, 'signal')) return context;
  return Object.defineProperty(context, 'signal', { value: context.signal, enumerable: true });
}

const SPREADABLE: ProxyHandler<Context> = {
  // A getter must run on the context itself, because the proxy does not have its private fields.
  get: (context, key) => context[key as 'signal'],
  ownKeys: (context) => Reflect.ownKeys(withSignalProperty(context)),
  getOwnPropertyDescriptor: (context, key) =>
    Reflect.getOwnPropertyDescriptor(withSignalProperty(context), key),
  preventExtensions: (context) => Reflect.preventExtensions(withSignalProperty(context)),
};

/**
 * Wraps a context for the user's function. Users write `fetch(url, { ...context })`, but a spread copies only own
 * properties, and `signal` is a getter of the class. Defining a getter on each context would cost ten times as much as
 * this proxy, which turns `signal` into an own property only when somebody looks at the context's properties.
 */
export function userContextOf<C extends Context>(context: C): C {
  return new Proxy<C>(context, SPREADABLE);
}
