import { Ring } from '../../core/collections/ring.js';
import type { Slot, KeyedCall } from './slot.js';

/** Where slots wait until they may start. This base class knows no keys, and gives its slots in order. */
export class StartQueue {
  protected readonly runnable = new Ring<Slot>();

  /** Whether it is worth calling `next`. */
  get isReady(): boolean {
    return this.runnable.size > 0;
  }

  add(slot: Slot): void {
    this.runnable.push(slot);
  }

  /** Removes and returns a slot that may start, if there is one. The caller must start that slot at once. */
  next(): Slot | undefined {
    return this.runnable.size > 0 ? this.runnable.shift() : undefined;
  }

  /** The slot's call has ended, so its key is free. */
  release(_slot: Slot): void {}

  /** The stage cannot start a call for now, so the queue should give back any permits that it has in hand. */
  stall(): void {}

  clear(): void {
    this.runnable.drain();
  }
}

/** The queue for `key` without `perKey`. Of the slots that share a key, only the oldest is running or runnable. */
export class SerialQueue extends StartQueue {
  /** Has an entry for each key that is in use, with the slots that wait behind it, if any do. */
  readonly #followers = new Map<unknown, Ring<Slot> | undefined>();

  override add(slot: Slot): void {
    const { key, failure } = slot.keyed as KeyedCall;
    if (failure === undefined && this.#followers.has(key)) {
      const followers = this.#followers.get(key) ?? new Ring();
      followers.push(slot);
      this.#followers.set(key, followers);
      return;
    }
    if (failure === undefined) this.#followers.set(key, undefined);
    super.add(slot);
  }

  override release(slot: Slot): void {
    const { key, failure } = slot.keyed as KeyedCall;
    if (failure !== undefined) return;
    const followers = this.#followers.get(key);
    if (followers !== undefined && followers.size > 0) super.add(followers.shift());
    else this.#followers.delete(key);
  }

  override clear(): void {
    super.clear();
    this.#followers.clear();
  }
}
