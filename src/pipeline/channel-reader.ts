import { type Conduit, type Form, RESULT } from '../channel/conduit.js';
import type { Failure } from '../core/failure.js';
import { listener, type Waiter } from '../core/waiter.js';
import type { ReaderEvents } from './reader.js';

/**
 * A Reader for a Channel, whose pull can be withdrawn, so that it never takes an item that is not wanted.
 * `arrived` is called in the sender's stack.
 */
export class ChannelReader {
  holding = false;
  ended = false;
  failure: Failure | undefined;
  readonly #conduit: Conduit<unknown>;
  readonly #events: ReaderEvents;
  #item: unknown;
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
      this.#hold(conduit.take());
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
    const item = this.#item;
    this.#item = undefined;
    this.holding = false;
    return item;
  }

  withdraw(): void {
    this.#waiter?.discard();
  }

  close(): void {
    this.withdraw();
    if (this.holding) this.#events.dropped(this.shift());
    this.#events.closed(undefined);
  }

  readonly #onResult = (result: unknown): void => {
    const { done, value } = result as IteratorResult<unknown>;
    if (done) this.#end();
    else this.#hold(value);
    this.#events.arrived();
  };

  #hold(item: unknown): void {
    this.#item = item;
    this.holding = true;
  }

  #end(): void {
    this.ended = true;
    this.failure = this.#conduit.failure;
  }
}
