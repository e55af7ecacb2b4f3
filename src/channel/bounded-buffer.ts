// The part of a channel that makes it bounded: a buffer with a capacity, and the senders that wait for room in it.
// A Channel adds blocked receivers, drop policies and closing, in `ChannelState`. An actor's mailbox needs none of those.
//
// Invariant: items leave in the order in which their sends began.
import type { WaitLimit } from '../core/wait/wait-limit.js';
import { WaitQueue } from '../core/wait/wait-queue.js';

/** Where the items are kept, oldest first. A Channel has a `Ring`, and an actor's mailbox has a linked list. */
export interface ItemStore<T> {
  /** How much of the capacity is in use. */
  readonly size: number;
  push(item: T): void;
  shift(): T;
}

export class BoundedBuffer<T, S extends ItemStore<T>> {
  readonly buffer: S;
  readonly capacity: number;
  /** The blocked senders, each with its item. */
  readonly senders = new WaitQueue<T>();
  readonly waitLimit: WaitLimit;

  constructor(buffer: S, capacity: number, waitLimit: WaitLimit) {
    this.buffer = buffer;
    this.capacity = capacity;
    this.waitLimit = waitLimit;
  }

  get hasRoom(): boolean {
    return this.buffer.size < this.capacity;
  }

  /** Whether there is an item in the buffer, or with a blocked sender. */
  get hasItem(): boolean {
    return this.buffer.size > 0 || this.senders.size > 0;
  }

  /** Removes the next item, and lets the first blocked sender use the room. Call this only if `hasItem` is true. */
  shift(): T {
    const { buffer } = this;
    const sender = this.senders.first;
    if (sender === undefined) return buffer.shift();
    if (buffer.size === 0) {
      sender.grant();
      return sender.payload;
    }
    const item = buffer.shift();
    // The buffer may have been filled beyond its capacity, in which case there is still no room.
    if (buffer.size < this.capacity) {
      buffer.push(sender.payload);
      sender.grant();
    }
    return item;
  }
}
