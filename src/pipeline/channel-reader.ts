import { type Conduit, type Form, RESULT } from '../channel/conduit.js';
import type { Failure } from '../core/failure.js';
import { listener, type Waiter } from '../core/waiter.js';
import type { ReaderEvents } from './reader.js';
import { NONE } from './stage.js';

/**
 * A Reader for a Channel, whose pull can be withdrawn, so that it never takes an item that is not wanted.
 * `arrived` is called in the sender's stack.
 */
export class ChannelReader {
  item: unknown = NONE;
  ended = false;
  failure: Failure | undefined;
  readonly #conduit: Conduit<unknown>;
  readonly #events: ReaderEvents;
  #waiter: Waiter<Form> | undefined;

  constructor(conduit: Conduit<unknown>, events: ReaderEvents) {
    this.#conduit = conduit;
    this.#events = events;
  }

  get pulling(): boolean {
    return this.#waiter?.pending === true;
  }

  read(): void {
    const conduit = this.#conduit;
    if (conduit.canTake) {
      this.item = conduit.take();
    } else if (conduit.closed) {
      this.#end();
    } else {
      const ended = (): void => this.#onResult({ done: true });
      this.#waiter = listener<Form>(conduit, 'receive', RESULT, this.#onResult, ended).join(
        conduit.receivers,
      );
    }
  }

  shift(): unknown {
    const { item } = this;
    this.item = NONE;
    return item;
  }

  withdraw(): void {
    this.#waiter?.discard();
  }

  close(): void {
    this.withdraw();
    if (this.item !== NONE) this.#events.dropped(this.shift());
    this.#events.closed(undefined);
  }

  readonly #onResult = (result: unknown): void => {
    const { done, value } = result as IteratorResult<unknown>;
    if (done) this.#end();
    else this.item = value;
    this.#events.arrived();
  };

  #end(): void {
    this.ended = true;
    this.failure = this.#conduit.failure;
  }
}
