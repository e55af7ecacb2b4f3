// Where slots wait for a `perKey` limiter. Other code may share that limiter, and the stage has a `concurrency` of its
// own, so a slot can start only when both have room.
//
// Invariants:
// - A key that has slots is either in one of the three rings, or has one request waiting in the limiter. So the keys
//   take turns.
// - A permit from the limiter is used at once or released. So a stage that is full holds up nobody else.
import { Ring } from '../../core/collections/ring.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { Waiter } from '../../core/wait/waiter.js';
import type { KeyedState, KeyPermit } from '../../limit/keyed/keyed-state.js';
import { StartQueue } from './start-queue.js';
import type { Slot, KeyedCall } from './slot.js';

/**
 * When the stage is full, it returns the permits that it was granted and asks again later. With thousands of keys
 * waiting, that would be quadratic. So we ask for this many keys at a time.
 */
const KEYS_PER_ROUND = 32;

/** The waiting slots of one key. */
class KeyBacklog implements Resource {
  readonly label: string;
  readonly key: unknown;
  /** The slots that wait for another attempt. They arrived before the others, so they go first. */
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
  /**
   * The keys are served in this order: those that have been granted a permit, those that had to return their permit
   * because the stage was full, and the rest.
   */
  readonly #answered = new Ring<KeyBacklog>();
  readonly #stalled = new Ring<KeyBacklog>();
  readonly #turns = new Ring<KeyBacklog>();
  #requestsInRound = 0;
  /** An empty backlog, whose request marks the end of a round. We make no further request until that one is granted. */
  #endOfRound: KeyBacklog | undefined;

  /** `wake` is called from inside the limiter, so it must not run the user's code. */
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

  /** Queues a slot for another attempt. The promise resolves once `next` has returned that slot. */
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
    // The marker has a key of its own, so only the limiter's `total` can hold it up.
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
