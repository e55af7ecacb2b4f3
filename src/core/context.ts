import type { Failure } from './failure.js';

/** What millrace passes to a function that it runs. */
export interface TaskContext {
  /** Aborts when the result is no longer wanted. It is made on first use, so it is free when unused. */
  readonly signal: AbortSignal;
}

/** A function that millrace runs for a caller. */
export type Task<T> = (context: TaskContext) => T | PromiseLike<T>;

/** Its controls are static, so that the user's function sees only `signal`. */
export class Context implements TaskContext {
  #controller: AbortController | undefined;
  #abortion: Failure | undefined;
  #child: Context | undefined;

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      if (this.#abortion !== undefined) this.#controller.abort(this.#abortion.error);
    }
    return this.#controller.signal;
  }

  static abort(context: Context, reason: unknown): void {
    if (context.#abortion !== undefined) return;
    context.#abortion = { error: reason };
    context.#controller?.abort(reason);
    if (context.#child !== undefined) Context.abort(context.#child, reason);
  }

  /** Aborting `parent` aborts `child`, in place of any earlier child. This needs no signal. */
  static link(parent: Context, child: Context): void {
    parent.#child = child;
  }

  static throwIfAborted(context: Context): void {
    if (context.#abortion !== undefined) throw context.#abortion.error;
  }

  /** The reason, once aborted. Asking makes no signal. */
  static abortion(context: Context): Failure | undefined {
    return context.#abortion;
  }
}
