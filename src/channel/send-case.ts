import type { Conduit } from './conduit.js';

export let partsOf: (sendCase: SendCase) => { conduit: Conduit<unknown>; item: unknown };
export let sendCase: <T>(conduit: Conduit<T>, item: T) => SendCase;

/** A send that `select` may perform, made by `channel.onSend(item)`. */
export class SendCase {
  readonly #conduit: Conduit<unknown>;
  readonly #item: unknown;

  private constructor(conduit: Conduit<unknown>, item: unknown) {
    this.#conduit = conduit;
    this.#item = item;
  }

  static {
    partsOf = (made) => ({ conduit: made.#conduit, item: made.#item });
    sendCase = (conduit, item) => new SendCase(conduit as Conduit<unknown>, item);
  }
}
