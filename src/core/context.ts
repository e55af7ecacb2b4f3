import type { Failure } from './failure.js';

/** What millrace passes to a function that it runs. */
export interface TaskContext {
  /** Aborts when the result is no longer wanted. It is made on first use, so it is free when unused. */
  readonly signal: AbortSignal;
}

/** A function that millrace runs for a caller. */
export type Task<T> = (context: TaskContext) => T | PromiseLike<T>;

interface State {
  controller: AbortController | undefined;
  abortion: Failure | undefined;
  child: Context | undefined;
}

/** Its controls are static, so that the user's function sees only `signal`. */
export class Context implements TaskContext {
  /** Made on demand, since most calls never look at their context. */
  #state: State | undefined;

  get signal(): AbortSignal {
    const state = Context.#stateOf(this);
    if (state.controller === undefined) {
      state.controller = new AbortController();
      if (state.abortion !== undefined) state.controller.abort(state.abortion.error);
    }
    return state.controller.signal;
  }

  static abort(context: Context, reason: unknown): void {
    const state = Context.#stateOf(context);
    if (state.abortion !== undefined) return;
    state.abortion = { error: reason };
    state.controller?.abort(reason);
    if (state.child !== undefined) Context.abort(state.child, reason);
  }

  /** Aborting `parent` aborts `child`, in place of any earlier child. This needs no signal. */
  static link(parent: Context, child: Context): void {
    Context.#stateOf(parent).child = child;
  }

  static throwIfAborted(context: Context): void {
    const abortion = Context.abortion(context);
    if (abortion !== undefined) throw abortion.error;
  }

  /** The reason, once aborted. Asking makes no signal. */
  static abortion(context: Context): Failure | undefined {
    return context.#state?.abortion;
  }

  static #stateOf(context: Context): State {
    return (context.#state ??= { controller: undefined, abortion: undefined, child: undefined });
  }
}
