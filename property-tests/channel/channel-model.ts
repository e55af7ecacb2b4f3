// The model of a Channel: an array of items, and arrays of the blocked senders and receivers.
import { Call } from '../support/call-model.js';

export type Overflow = 'wait' | 'drop-oldest' | 'drop-newest';

/**
 * Whether a receiver called `receive`, `receiveMany` or an iterator's `next`. Each reports items and the end in its own
 * form.
 */
export type Form = 'item' | 'array' | 'next';

export class ChannelModel {
  buffer: unknown[] = [];
  senders: { call: Call; item: unknown }[] = [];
  receivers: { call: Call; form: Form }[] = [];
  closed = false;
  refused = 0;
  readonly dropped: unknown[] = [];
  readonly completion = new Call();
  onDrop = () => {};
  readonly #capacity: number;
  readonly #overflow: Overflow;
  readonly #maxWaiting: number;
  #closeError: unknown;
  #cancelReason: unknown;

  constructor(capacity: number, overflow: Overflow, maxWaiting = Infinity) {
    this.#maxWaiting = maxWaiting;
    this.#capacity = capacity;
    this.#overflow = overflow;
  }

  send(call: Call, item: unknown) {
    if (!call.mayStart()) return;
    if (this.closed) call.reject(this.#sendError());
    else if (this.trySend(item)) call.resolve();
    else if (this.senders.length >= this.#maxWaiting) {
      this.refused++;
      call.reject('OverflowError');
    } else if (call.mayWait()) this.senders.push({ call, item });
  }

  trySend(item: unknown) {
    if (this.closed) return false;
    const receiver = this.receivers.shift();
    if (receiver) this.#deliver(receiver.call, receiver.form, [item]);
    else if (this.buffer.length < this.#capacity) this.buffer.push(item);
    else if (this.#overflow === 'wait') return false;
    else {
      this.buffer.push(item);
      this.#drop(this.#overflow === 'drop-oldest' ? this.buffer.shift() : this.buffer.pop());
    }
    return true;
  }

  receive(call: Call, form: Form, max = 1) {
    if (!call.mayStart()) return;
    const items = this.take(max);
    if (items.length > 0) this.#deliver(call, form, items);
    else if (this.closed || call.mayWait()) this.receivers.push({ call, form });
    this.update();
  }

  take(max: number) {
    const items: unknown[] = [];
    while (items.length < max && this.buffer.length + this.senders.length > 0) {
      const sender = this.senders.shift();
      if (sender) this.buffer.push(sender.item);
      sender?.call.resolve();
      items.push(this.buffer.shift());
    }
    this.update();
    return items;
  }

  close(error: unknown) {
    if (this.closed) return false;
    this.closed = true;
    this.#closeError = error;
    this.update();
    return true;
  }

  cancel(reason: unknown) {
    if (this.#cancelReason === undefined) this.#cancelReason = reason;
    this.close(reason);
    for (const { call } of this.senders) call.reject(this.#sendError());
    const items = this.buffer.splice(0);
    this.update();
    for (const item of items) this.#drop(item);
  }

  /** Forgets the callers that have left, and announces the end once it is reached. */
  update() {
    this.senders = this.senders.filter(({ call }) => call.pending);
    this.receivers = this.receivers.filter(({ call }) => call.pending);
    if (!this.closed || this.buffer.length + this.senders.length > 0) return;
    for (const { call, form } of this.receivers.splice(0)) {
      if (this.#closeError !== undefined) call.reject(this.#closeError);
      else if (form === 'next') call.resolve({ done: true, value: undefined });
      else call.reject('ChannelClosedError');
    }
    if (this.#closeError === undefined) this.completion.resolve();
    else this.completion.reject(this.#closeError);
  }

  #deliver(call: Call, form: Form, items: unknown[]) {
    call.resolve({ item: items[0], array: items, next: { done: false, value: items[0] } }[form]);
  }

  #drop(item: unknown) {
    this.dropped.push(item);
    this.onDrop();
  }

  #sendError() {
    const cause = this.#cancelReason === undefined ? this.#closeError : this.#cancelReason;
    return cause === undefined ? 'ChannelClosedError' : { name: 'ChannelClosedError', cause };
  }
}
