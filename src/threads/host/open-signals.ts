import { Context } from '../../core/run/context.js';

/**
 * The signals of calls that have returned. A method may have passed its signal to something that is still running, so
 * the caller's abort must still reach that signal. We forget a signal once it aborts or is garbage-collected.
 */
export class OpenSignals {
  readonly #controllers = new Map<number, AbortController>();
  readonly #collected: FinalizationRegistry<number>;

  constructor(onForgotten: (id: number) => void) {
    this.#collected = new FinalizationRegistry((id) => this.#controllers.delete(id) && onForgotten(id));
  }

  add(id: number, context: Context): void {
    const controller = new AbortController();
    Context.setParent(context, controller.signal);
    this.#controllers.set(id, controller);
    this.#collected.register(context.signal, id, controller);
  }

  abort(id: number, reason: unknown): void {
    const controller = this.#controllers.get(id);
    if (controller === undefined) return;
    this.#controllers.delete(id);
    // By the time that the signal is collected, its id may belong to another call, which must not be forgotten.
    this.#collected.unregister(controller);
    controller.abort(reason);
  }
}
