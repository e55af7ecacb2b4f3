// Where slots wait for a `perKey` limiter. Invariants:
// - A lane with slots is in one of three rings or has one claim in the limiter, so keys take turns at the stage's concurrency.
// - A seat in the limiter is used at once or given back. A stalled stage thus holds up nobody who shares the limiter.
import { Ring } from '../../core/collections/ring.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { Waiter } from '../../core/wait/waiter.js';
import type { KeyedState, KeyPermit } from '../../limit/keyed/keyed-state.js';
import { SlotQueue } from './queues.js';
import type { Slot, Ticket } from './slot.js';

/** A stall undoes every claim that waits only for `total`, so a long backlog makes these in rounds of this many. */
const ROUND = 32;

/** The slots of one key. */
class Lane implements Resource {
  readonly label: string;
  readonly key: unknown;
  /** They go first, since they came first. */
  readonly retries = new WaitQueue<Slot>();
  readonly fresh = new Ring<Slot>();
  claim: Waiter | undefined;
  seat: KeyPermit | undefined;

  constructor(label: string, key: unknown) {
    this.label = label;
    this.key = key;
  }

  get empty(): boolean {
    return this.retries.size + this.fresh.size === 0;
  }

  withdrawn(): void {
    if (this.empty) this.claim?.cancel(undefined);
  }

  shift(): Slot {
    const retry = this.retries.first;
    retry?.grant();
    return retry === undefined ? this.fresh.shift() : retry.payload;
  }

  giveSeatBack(): void {
    const { seat } = this;
    this.seat = undefined;
    seat?.release();
  }
}

export class PerKeyQueue extends SlotQueue {
  readonly #keys: KeyedState;
  readonly #wake: () => void;
  readonly #lanes = new Map<unknown, Lane>();
  /** Served in this order: those whose claim has been answered, those that a stall then unseated, and the rest. */
  readonly #answered = new Ring<Lane>();
  readonly #unseated = new Ring<Lane>();
  readonly #turns = new Ring<Lane>();
  #claimsInRound = 0;
  /** An empty lane, whose claim is the last of a round. No other is made until that is answered. */
  #marker: Lane | undefined;

  /** `wake` runs in another's stack. */
  constructor(keys: KeyedState, wake: () => void) {
    super();
    this.#keys = keys;
    this.#wake = wake;
  }

  override get ready(): boolean {
    return this.#nextRing() !== undefined || super.ready;
  }

  override add(slot: Slot): void {
    if ((slot.ticket as Ticket).refusal === undefined) this.#laneOf(slot).fresh.push(slot);
    else super.add(slot);
  }

  /** Queues a slot for a further attempt. It resolves once `next` has given that slot. */
  readmit(slot: Slot, signal: AbortSignal): Promise<void> {
    const lane = this.#laneOf(slot);
    this.#wake();
    return lane.retries.park(lane, 'run', slot, { signal });
  }

  override next(): Slot | undefined {
    let slot = super.next();
    for (let ring; slot === undefined && (ring = this.#nextRing());) slot = this.#serve(ring.shift());
    return slot;
  }

  override left({ ticket }: Slot): void {
    const { seat } = ticket as Ticket;
    (ticket as Ticket).seat = undefined;
    seat?.release();
  }

  override stall(): void {
    while (this.#answered.size > 0) {
      const lane = this.#answered.shift();
      this.#unseated.push(lane);
      lane.giveSeatBack();
    }
  }

  override clear(): void {
    super.clear();
    for (const lane of this.#lanes.values()) lane.claim?.cancel(undefined);
    this.#marker?.claim?.cancel(undefined);
    this.stall();
    this.#lanes.clear();
    this.#unseated.drain();
    this.#turns.drain();
  }

  #nextRing(): Ring<Lane> | undefined {
    if (this.#answered.size > 0) return this.#answered;
    if (this.#marker?.claim !== undefined) return undefined;
    if (this.#unseated.size > 0) return this.#unseated;
    return this.#turns.size > 0 ? this.#turns : undefined;
  }

  #serve(lane: Lane): Slot | undefined {
    if (lane.empty) {
      this.#lanes.delete(lane.key);
      lane.giveSeatBack();
      return undefined;
    }
    if (lane.seat?.isStale()) lane.giveSeatBack();
    let refusal: Ticket['refusal'];
    try {
      lane.seat ??= this.#seatOrClaim(lane);
      if (lane.seat === undefined) {
        this.#countClaim();
        return undefined;
      }
    } catch (error) {
      refusal = { error };
    }
    const slot = lane.shift();
    Object.assign(slot.ticket as Ticket, { seat: lane.seat, refusal });
    lane.seat = undefined;
    if (lane.empty) this.#lanes.delete(lane.key);
    else this.#turns.push(lane);
    return slot;
  }

  #seatOrClaim(lane: Lane): KeyPermit | undefined {
    const answer = this.#keys.requestPermit(lane.key, (seat) => {
      lane.claim = undefined;
      lane.seat = seat;
      this.#answered.push(lane);
      this.#wake();
    });
    if (!(answer instanceof Waiter)) return answer;
    if (answer.pending) lane.claim = answer;
    return undefined;
  }

  #countClaim(): void {
    const { label, running, total } = this.#keys;
    if (running < total || this.#unseated.size + this.#turns.size < ROUND) return;
    if (++this.#claimsInRound < ROUND || this.#marker?.claim !== undefined) return;
    this.#claimsInRound = 0;
    // Its key is its own, so nothing but `total` can hold it up.
    this.#seatOrClaim((this.#marker = new Lane(label, Symbol('further keys'))));
  }

  #laneOf(slot: Slot): Lane {
    const { key } = slot.ticket as Ticket;
    let lane = this.#lanes.get(key);
    if (lane === undefined) {
      this.#lanes.set(key, (lane = new Lane(this.#keys.label, key)));
      this.#turns.push(lane);
    }
    return lane;
  }
}
