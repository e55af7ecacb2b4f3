import { Ring } from '../../core/collections/ring.js';
import type { Slot, KeyedCall } from './slot.js';

/** Where slots wait to start. This one has no keys, and starts them in order. */
export class StartQueue {
  protected readonly runnable = new Ring<Slot>();

  /** Whether `next` may have a slot. */
  get isReady(): boolean {
    return this.runnable.size > 0;
  }

  add(slot: Slot): void {
    this.runnable.push(slot);
  }

  /** A slot that must start now. */
  next(): Slot | undefined {
    return this.runnable.size > 0 ? this.runnable.shift() : undefined;
  }

  /** The slot's call is over. */
  release(_slot: Slot): void {}

  /** The stage can start no more for now. */
  stall(): void {}

  clear(): void {
    this.runnable.drain();
  }
}

/** For `key` alone. Of the slots with one key, only the oldest is running or runnable. */
export class SerialQueue extends StartQueue {
  /** Those that wait, for each key that has a call. */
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
