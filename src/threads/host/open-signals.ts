import { Context } from '../../core/run/context.js';

/** The signals of calls that have returned. Each follows its caller's on the other side, until nobody uses it. */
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
    // Its id may be another call's by the time that it is collected.
    this.#collected.unregister(controller);
    controller.abort(reason);
  }
}
