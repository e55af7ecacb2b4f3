import { Context } from '../../core/context.js';

/** The signals of calls that have returned. Each follows its caller's on the other side, until nobody uses it. */
export class OpenSignals {
  readonly #controllers = new Map<number, AbortController>();
  readonly #collected: FinalizationRegistry<number>;

  constructor(onForgotten: (id: number) => void) {
    this.#collected = new FinalizationRegistry((id) => this.#controllers.delete(id) && onForgotten(id));
  }

  add(id: number, context: Context): void {
    const controller = new AbortController();
    Context.follow(context, controller.signal);
    this.#controllers.set(id, controller);
    this.#collected.register(context.signal, id);
  }

  abort(id: number, reason: unknown): void {
    const controller = this.#controllers.get(id);
    this.#controllers.delete(id);
    controller?.abort(reason);
  }
}
