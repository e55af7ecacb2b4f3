// Where slots wait for a `perKey` limiter. Invariants:
// - A backlog with slots is in one of three rings or has one request in the limiter, so keys take turns at the stage's concurrency.
// - A permit in the limiter is used at once or given back. A stalled stage thus holds up nobody who shares the limiter.
import { Ring } from '../../core/collections/ring.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { Waiter } from '../../core/wait/waiter.js';
import type { KeyedState, KeyPermit } from '../../limit/keyed/keyed-state.js';
import { StartQueue } from './start-queue.js';
import type { Slot, KeyedCall } from './slot.js';

/** A stall undoes every request that waits only for `total`, so a long backlog makes these in rounds of this many. */
const KEYS_PER_ROUND = 32;

/** The slots of one key. */
class KeyBacklog implements Resource {
  readonly label: string;
  readonly key: unknown;
  /** They go first, since they came first. */
  readonly retries = new WaitQueue<Slot>();
  readonly firstAttempts = new Ring<Slot>();
  request: Waiter | undefined;
  permit: KeyPermit | undefined;

  constructor(label: string, key: unknown) {
    this.label = label;
    this.key = key;
  }

  get empty(): boolean {
    return this.retries.size + this.firstAttempts.size === 0;
  }

  withdrawn(): void {
    if (this.empty) this.request?.cancel(undefined);
  }

  shift(): Slot {
    const retry = this.retries.first;
    retry?.grant();
    return retry === undefined ? this.firstAttempts.shift() : retry.payload;
  }

  releasePermit(): void {
    const { permit } = this;
    this.permit = undefined;
    permit?.release();
  }
}

export class PerKeyQueue extends StartQueue {
  readonly #keys: KeyedState;
  readonly #wake: () => void;
  readonly #backlogs = new Map<unknown, KeyBacklog>();
  /** Served in this order: those whose request has been answered, those that a stall then unseated, and the rest. */
  readonly #answered = new Ring<KeyBacklog>();
  readonly #stalled = new Ring<KeyBacklog>();
  readonly #turns = new Ring<KeyBacklog>();
  #requestsInRound = 0;
  /** An empty backlog, whose request is the last of a round. No other is made until that is answered. */
  #endOfRound: KeyBacklog | undefined;

  /** `wake` runs in another's stack. */
  constructor(keys: KeyedState, wake: () => void) {
    super();
    this.#keys = keys;
    this.#wake = wake;
  }

  override get isReady(): boolean {
    return this.#nextRing() !== undefined || super.isReady;
  }

  override add(slot: Slot): void {
    if ((slot.keyed as KeyedCall).failure === undefined) this.#backlogOf(slot).firstAttempts.push(slot);
    else super.add(slot);
  }

  /** Queues a slot for a further attempt. It resolves once `next` has given that slot. */
  readmit(slot: Slot, signal: AbortSignal): Promise<void> {
    const backlog = this.#backlogOf(slot);
    this.#wake();
    return backlog.retries.park(backlog, 'run', slot, { signal });
  }

  override next(): Slot | undefined {
    let slot = super.next();
    while (slot === undefined) {
      const ring = this.#nextRing();
      if (ring === undefined) break;
      slot = this.#serve(ring.shift());
    }
    return slot;
  }

  override release({ keyed }: Slot): void {
    const { permit } = keyed as KeyedCall;
    (keyed as KeyedCall).permit = undefined;
    permit?.release();
  }

  override stall(): void {
    while (this.#answered.size > 0) {
      const backlog = this.#answered.shift();
      this.#stalled.push(backlog);
      backlog.releasePermit();
    }
  }

  override clear(): void {
    super.clear();
    for (const backlog of this.#backlogs.values()) backlog.request?.cancel(undefined);
    this.#endOfRound?.request?.cancel(undefined);
    this.stall();
    this.#backlogs.clear();
    this.#stalled.drain();
    this.#turns.drain();
  }

  #nextRing(): Ring<KeyBacklog> | undefined {
    if (this.#answered.size > 0) return this.#answered;
    if (this.#endOfRound?.request !== undefined) return undefined;
    if (this.#stalled.size > 0) return this.#stalled;
    return this.#turns.size > 0 ? this.#turns : undefined;
  }

  #serve(backlog: KeyBacklog): Slot | undefined {
    if (backlog.empty) {
      this.#backlogs.delete(backlog.key);
      backlog.releasePermit();
      return undefined;
    }
    if (backlog.permit?.isStale()) backlog.releasePermit();
    let failure: KeyedCall['failure'];
    try {
      backlog.permit ??= this.#requestPermit(backlog);
      if (backlog.permit === undefined) {
        this.#countRequest();
        return undefined;
      }
    } catch (error) {
      failure = { error };
    }
    const slot = backlog.shift();
    Object.assign(slot.keyed as KeyedCall, { permit: backlog.permit, failure });
    backlog.permit = undefined;
    if (backlog.empty) this.#backlogs.delete(backlog.key);
    else this.#turns.push(backlog);
    return slot;
  }

  #requestPermit(backlog: KeyBacklog): KeyPermit | undefined {
    const answer = this.#keys.requestPermit(backlog.key, (permit) => {
      backlog.request = undefined;
      backlog.permit = permit;
      this.#answered.push(backlog);
      this.#wake();
    });
    if (!(answer instanceof Waiter)) return answer;
    if (answer.pending) backlog.request = answer;
    return undefined;
  }

  #countRequest(): void {
    const { label, running, total } = this.#keys;
    if (running < total || this.#stalled.size + this.#turns.size < KEYS_PER_ROUND) return;
    this.#requestsInRound++;
    if (this.#requestsInRound < KEYS_PER_ROUND || this.#endOfRound?.request !== undefined) return;
    this.#requestsInRound = 0;
    // Its key is its own, so nothing but `total` can hold it up.
    this.#endOfRound = new KeyBacklog(label, Symbol('further keys'));
    this.#requestPermit(this.#endOfRound);
  }

  #backlogOf(slot: Slot): KeyBacklog {
    const { key } = slot.keyed as KeyedCall;
    let backlog = this.#backlogs.get(key);
    if (backlog === undefined) {
      backlog = new KeyBacklog(this.#keys.label, key);
      this.#backlogs.set(key, backlog);
      this.#turns.push(backlog);
    }
    return backlog;
  }
}
