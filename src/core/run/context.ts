import { abortWith, newController } from '../signal/controller.js';
import type { Failure } from '../failure.js';
import { linkNatively, linkWeakly } from '../signal/link.js';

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
   * - The link lasts while something holds a reference to this signal, as `fetch` and Node's streams do. An
   *   abort listener is not such a reference, and neither is a wait that nothing else can end, such as
   *   `sleep(Infinity, { signal })`. In those cases, store the signal on the object that it should stop.
   * - The function of a {@link Batcher} or a {@link SingleFlight} serves several callers. Its signal aborts
   *   once all of their signals have aborted.
   * - The function of an {@link AsyncLazy}, the handler of a `tell`, and the function that creates a
   *   {@link Pool}'s resources are not linked to any caller's signal.
   */
  readonly signal: AbortSignal;
}

/**
 * A function that millrace runs for you. It receives a {@link TaskContext}, and may be synchronous or async.
 */
export type Task<T> = (context: TaskContext) => T | PromiseLike<T>;

/** What a context follows after its call: the caller's signal, another context, or a signal that is made on demand. */
export type Parent = AbortSignal | Context | (() => AbortSignal) | undefined;

interface State {
  controller: AbortController | undefined;
  /** Set once the user's function has asked for it. */
  signal: AbortSignal | undefined;
  abortedWith: Failure | undefined;
  child: Context | undefined;
  discarded: (() => unknown) | undefined;
  onAbort: ((reason: unknown) => void) | undefined;
}

const OWN_SIGNAL = Symbol('own signal');

/** Its controls are static, so that the user's function sees only `signal`. That function is given `faceOf` it. */
export class Context implements TaskContext {
  /** Made on demand, since most calls never look at their context. */
  #state: State | undefined;
  #parent: Parent;
  #released = false;

  constructor(parent?: Parent) {
    this.#parent = parent;
  }

  get signal(): AbortSignal {
    const state = Context.#stateOf(this);
    if (state.signal !== undefined) return state.signal;
    const controller = Context.#controllerOf(this);
    const parent = this.#parent;
    // A native link would not hold a signal that is made on demand.
    const linked = typeof parent === 'object' ? linkNatively(controller, () => signalOf(parent)) : undefined;
    if (linked !== undefined) this.#parent = undefined;
    state.signal = linked ?? controller.signal;
    if (this.#released) Context.#follow(this, state);
    return state.signal;
  }

  get [OWN_SIGNAL](): AbortSignal {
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

  /** The call is over, and its owner will not abort it any more. From now on only its parent does. */
  static release(context: Context): void {
    const state = context.#state;
    context.#released = true;
    if (state?.signal !== undefined) Context.#follow(context, state);
    if (state?.child !== undefined) Context.release(state.child);
  }

  /** Whether the user's function has read its signal. */
  static isLent(context: Context): boolean {
    return context.#state?.signal !== undefined;
  }

  /** For a call that learns whose it is only as it ends. `release` must follow. */
  static follow(context: Context, parent: Parent): void {
    context.#parent = parent;
  }

  /** `abort` for a call that is over. Making an error costs more than most calls do, so it waits until one is wanted. */
  static discard(context: Context, reason: () => unknown): void {
    if (context.#state?.controller !== undefined) Context.abort(context, reason());
    else Context.#stateOf(context).discarded = reason;
  }

  /** A context for one part of `whole`'s call. Aborting `whole` aborts its latest part, which needs no signal. */
  static part<C extends Context>(whole: Context, part: C): C {
    part.#parent = whole.#parent;
    return (Context.#stateOf(whole).child = part);
  }

  /** Has `abort` call `listener`, which must not throw. This makes no signal. A context has room for one listener. */
  static onAbort(context: Context, listener: (reason: unknown) => void): void {
    Context.#stateOf(context).onAbort = listener;
  }

  static throwIfAborted(context: Context): void {
    const aborted = Context.abortedWith(context);
    if (aborted !== undefined) throw aborted.error;
  }

  /** The reason, once aborted. Asking makes no signal. */
  static abortedWith(context: Context): Failure | undefined {
    return context.#state?.abortedWith;
  }

  static #follow(context: Context, { controller, abortedWith }: State): void {
    const parent = context.#parent;
    context.#parent = undefined;
    if (parent !== undefined && abortedWith === undefined)
      linkWeakly(controller as AbortController, signalOf(parent));
  }

  static #controllerOf(context: Context): AbortController {
    const state = Context.#stateOf(context);
    if (state.controller === undefined) {
      state.controller = newController();
      if (state.discarded !== undefined) state.abortedWith ??= { error: state.discarded() };
      if (state.abortedWith !== undefined) abortWith(state.controller, state.abortedWith.error);
    }
    return state.controller;
  }

  static #stateOf(context: Context): State {
    return (context.#state ??= {
      controller: undefined,
      signal: undefined,
      abortedWith: undefined,
      child: undefined,
      discarded: undefined,
      onAbort: undefined,
    });
  }
}

function signalOf(parent: NonNullable<Parent>): AbortSignal {
  if (typeof parent === 'function') return parent();
  return parent instanceof Context ? parent.signal : parent;
}

/** The signal of a context or of its face, for millrace's own waits. They end with the call, so it pays for no link. */
export function ownSignal(context: TaskContext): AbortSignal {
  return (context as Context)[OWN_SIGNAL];
}

function withOwnSignal(context: Context): Context {
  if (Object.hasOwn(context, 'signal')) return context;
  return Object.defineProperty(context, 'signal', { value: context.signal, enumerable: true });
}

const FACE: ProxyHandler<Context> = {
  get: (context, key) => context[key as 'signal'],
  ownKeys: (context) => Reflect.ownKeys(withOwnSignal(context)),
  getOwnPropertyDescriptor: (context, key) => Reflect.getOwnPropertyDescriptor(withOwnSignal(context), key),
  preventExtensions: (context) => Reflect.preventExtensions(withOwnSignal(context)),
};

/** What the user's function gets: `{ ...context }` of it has `signal`. An own getter costs ten times what a proxy does. */
export function faceOf<C extends Context>(context: C): C {
  return new Proxy<C>(context, FACE);
}
